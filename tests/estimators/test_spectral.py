import subprocess
import sys

import numpy as np


def test_estimators_run_on_chebyshev_polynomials_without_firedrake(pytestconfig):
    methods = ["hutchinson", "conthutch++", "nystrom++", "xtrace", "xnystrace"]
    command = [sys.executable, "-m", "tests.estimators.chebyshev", *methods]
    output = subprocess.check_output(command, cwd=pytestconfig.rootpath, text=True)
    values, errors = np.loadtxt(output.splitlines()).T
    truth = 16 / 90  # The sum of (2 / πk)⁴.
    assert (np.abs(values - truth) < 4.5 * errors).all()
    assert (errors[1:] < 1e-5 * truth).all()
