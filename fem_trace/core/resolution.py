"""Warnings that a mesh is too coarse, and a way to silence them.

The coarse levels of a refinement study should not warn. The user's own function builds their
operators, so no argument can reach the checks, and a context manager turns them off instead.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from fem_trace.core.errors import option, warn

_enabled: ContextVar[bool] = ContextVar("resolution checks", default=True)


@contextmanager
def resolution_checks(enabled: bool) -> Iterator[None]:
    """Within the block, skip all checks of a mesh's resolution unless they are `enabled`."""
    token = _enabled.set(enabled and checks_resolution())
    try:
        yield
    finally:
        _enabled.reset(token)


def checks_resolution() -> bool:
    """Tell whether a mesh that is too coarse should be reported now."""
    return _enabled.get()


def warn_unresolved(message: str | None) -> None:
    """Warn of a fault that a finer mesh would cure. A message of None means that there is none."""
    if message and checks_resolution():
        warn(with_remedy(message))


def with_remedy(message: str) -> str:
    """End a warning of a coarse mesh by naming the options that measure and remove its error."""
    return (
        f"{message} {option('mesh_error', True)} measures the mesh's error, and "
        f"{option('adapt', True)} removes it."
    )
