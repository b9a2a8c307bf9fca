"""Ranks, ensembles, seeds, checkpoints, progress and log events.

All that needs Firedrake rests on this folder, so its version is checked here.
"""

import re

from fem_trace.core.errors import MissingPackageError, require
from fem_trace.core.storage import versions

_release = re.match(r"(\d+)\.(\d+)", versions()["firedrake"])
if _release and tuple(map(int, _release.groups())) < (2026, 10):
    raise MissingPackageError(
        f"fem_trace needs Firedrake 2026.10 or later, not {versions()['firedrake']}. Upgrade it, "
        "or on Debian run 'make env' in a clone of fem_trace."
    )
require("firedrake", "Everything on a mesh")
