"""This process's memory, in bytes, as Linux reports it."""

from pathlib import Path


def _status(field):
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(field))


def resident():
    return _status("VmRSS")


def peak():
    return _status("VmHWM")


def reset_peak():
    Path("/proc/self/clear_refs").write_text("5")
