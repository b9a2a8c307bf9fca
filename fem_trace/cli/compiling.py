"""Tell a terminal that Firedrake is compiling, which makes a first run slow and silent."""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

from fem_trace.spaces.layout import compiler_logger

_NOTICE = "fem-trace: compiling Firedrake's kernels, which later runs will reuse"


@contextmanager
def notice_of_compiling() -> Iterator[None]:
    """Print one line when the first kernel is compiled, if the standard error is a terminal."""
    if not sys.stderr.isatty():
        yield
        return
    logger = compiler_logger()
    own_level, shown_level = logger.level, logger.getEffectiveLevel()
    has_printed = False

    def watch(record: logging.LogRecord) -> bool:
        """Look for the compiler's message, and pass on only what was to be shown anyway."""
        nonlocal has_printed
        if not has_printed and "Compiling" in record.getMessage():
            tqdm.write(_NOTICE, file=sys.stderr)  # This keeps a progress bar intact.
            has_printed = True
        return record.levelno >= shown_level

    logger.addFilter(watch)
    logger.setLevel(min(shown_level, logging.INFO))
    try:
        yield
    finally:
        logger.setLevel(own_level)
        logger.removeFilter(watch)
