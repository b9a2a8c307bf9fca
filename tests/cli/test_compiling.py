import os
import pty
import subprocess
import sys

import pytest

from tests.truth import ROOT, environment


@pytest.mark.slow
def test_a_terminal_is_told_of_compiling_in_the_first_run_only(tmp_path):
    words = f"-m fem_trace dos {ROOT}/meshes/lshape.msh --energies 5 --sigma 2".split()
    empty_cache = environment() | {"PYOP2_CACHE_DIR": str(tmp_path)}
    for lines in (1, 0):
        screen, terminal = pty.openpty()
        subprocess.run([sys.executable, *words], env=empty_cache, stderr=terminal, check=True)
        os.write(terminal, b"end")  # So that there is always something to read.
        assert os.read(screen, 2**16).lower().count(b"compiling") == lines
        os.close(screen)
        os.close(terminal)
