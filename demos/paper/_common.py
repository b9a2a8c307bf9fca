"""What the figure scripts share: their size, their output and the paper's test problems.

Each script runs on one process. With --small it runs at a tiny size and writes to output/.
"""

import sys
import warnings
from contextlib import contextmanager
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from firedrake import FunctionSpace, IntervalMesh, TestFunction, TrialFunction, assemble, dx, inner
from PIL import Image

import fem_trace as ft

ROOT = Path(__file__).resolve().parents[2]
SMALL = "--small" in sys.argv
NODES, WEIGHTS = np.polynomial.legendre.leggauss(600)


def panels(columns=2, rows=1, size=(9, 3.6), **options):
    return plt.subplots(rows, columns, figsize=size, layout="constrained", **options)


def save(figure, script):
    """Write a PNG named after the script. A palette keeps the file small."""
    folder = Path("output") if SMALL else ROOT / "docs" / "figures"
    folder.mkdir(exist_ok=True)
    path = folder / f"{Path(script).stem}.png"
    figure.savefig(path, dpi=50 if SMALL else 100)
    plt.close(figure)
    with Image.open(path) as image:
        image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


@contextmanager
def bias_expected():
    """Silence the warning of smoothing bias where the bias is what a figure shows."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*smoothing bias", ft.TraceWarning)
        yield


def mean_error(F, truth, seeds, **options):
    """The mean relative error of `ft.trace` over the seeds 0, 1, …"""
    with bias_expected():
        values = np.array([ft.trace(F, seed=seed, **options).value for seed in range(seeds)])
    return np.abs(values / truth - 1).mean()


def slope(x, y):
    """The exponent of the power law that fits best."""
    return np.polyfit(np.log(x), np.log(np.abs(y)), 1)[0]


def interval(cells, half_length=1):
    return FunctionSpace(IntervalMesh(cells, -half_length, half_length), "CG", 8)


def helmholtz_like(x, y):
    s, t = np.pi * (x + 1) / 4, np.pi * (y + 1) / 4
    return (1 - np.cos(s)) * np.sin(t) + (1 - np.cos(t) * np.sin(s)) / (1 + np.exp(5 * (x - y)))


def sinc_mixture(x, y):
    """With sinc t = sin(t) / t. NumPy's sinc has a factor π."""
    t = (x - y) / np.pi
    return np.sinc(t) + np.sinc(10 * t) / 2 + np.sinc(50 * t) / 4


KERNELS = {"Helmholtz-like": helmholtz_like, "sinc mixture": sinc_mixture}


def gaussian(length):
    """The kernel of the squared-exponential covariance."""
    return lambda x, y: np.exp(-(((x - y) / length) ** 2) / 2) / (length * np.sqrt(2 * np.pi))


def integral_operator(kernel, V):
    return ft.IntegralOperator(lambda x, y: kernel(x[..., 0], y[..., 0]), V)


def exact_trace(kernel):
    return WEIGHTS @ kernel(NODES, NODES)


def exact_bias(kernel, length):
    """The mean of Hutchinson's estimator less the trace, by quadrature on [−1, 1]²."""
    x, y = NODES[:, None], NODES
    return WEIGHTS @ (kernel(x, y) * gaussian(length)(x, y)) @ WEIGHTS - exact_trace(kernel)


def gram(left, right):
    """The matrix of L² inner products of two sequences of Functions."""
    V = left[0].function_space()
    mass = assemble(inner(TrialFunction(V), TestFunction(V)) * dx).petscmat[:, :]
    rows, columns = (np.array([f.dat.data_ro for f in side]) for side in (left, right))
    return rows.conj() @ mass @ columns.T


def covariance_in(functions, length):
    """The squared-exponential covariance in an orthonormal basis."""
    C = integral_operator(gaussian(length), functions[0].function_space())
    return gram(functions, [C(f) for f in functions])


def smoothed(resolvent, energies, sigma, order):
    """Im Σ r_j resolvent(energy + σ a_j) / π, to compare the library with closed forms."""
    poles = 2 * np.arange(1, order + 1) / (order + 1) - 1 + 1j
    residues = np.linalg.solve(np.vander(poles, increasing=True).T, np.eye(order)[0])
    return (resolvent(np.asarray(energies)[..., None] + sigma * poles) @ residues).imag / np.pi


def free_resolvent(half_length):
    """z ↦ tr (−Δ − z)⁻¹ per unit length, between Dirichlet walls."""
    size = 2 * half_length
    return lambda z: 1 / (2 * size * z) - 1 / (2 * np.sqrt(z) * np.tan(size * np.sqrt(z)))
