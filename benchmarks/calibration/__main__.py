"""python -m benchmarks.calibration [part ...] runs some parts, or all of them."""

import importlib
import pkgutil
import sys

from benchmarks import calibration

PARTS = [part.name for part in pkgutil.iter_modules(calibration.__path__) if part.name[0] != "_"]

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"There is no part {unknown.pop()!r}. Choose from {', '.join(PARTS)}.")
    for name in sys.argv[1:] or PARTS:
        importlib.import_module(f"benchmarks.calibration.{name}").report()
