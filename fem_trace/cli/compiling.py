"""Tell a terminal that Firedrake is compiling, which makes a first run slow and silent."""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from firedrake import parameters
from pyop2 import op2
from tqdm import tqdm

_NOTICE = "fem-trace: compiling Firedrake's kernels, which later runs will reuse"


@contextmanager
def notice_of_compiling() -> Iterator[None]:
    """Print one line when the first kernel is compiled, if the standard error is a terminal."""
    if not sys.stderr.isatty():
        yield
        return
    # Firedrake's first mesh would initialize PyOP2, and so undo the level that is set below.
    if not op2.initialised():
        op2.init(**parameters["pyop2_options"])
    logger = logging.getLogger("pyop2")
    own_level, shown_level = logger.level, logger.getEffectiveLevel()
    has_printed = False

    def watch(record: logging.LogRecord) -> bool:
        """Look for PyOP2's message, and pass on only the records that were to be shown anyway."""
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
