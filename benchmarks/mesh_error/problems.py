"""Small problems whose continuous traces are known independently of fem_trace.

`PROBLEMS[0::2]` and `PROBLEMS[1::2]` each cover every kind and dimension, with different
parameters. So constants can be fitted on one half and tested on the other. The problems need a
complex build. `limits` explains the strings of walls.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from firedrake import *

import fem_trace as ft
from benchmarks.mesh_error import limits
from benchmarks.mesh_error.meshes import (
    arena,
    box,
    from_file,
    lshape,
    perturbed,
    slit,
    strip,
    torus,
)
from tests.physics import kirchhoff


class Problem(NamedTuple):
    """An operator for each element degree, and the trace that they tend to.

    The `kind` is "smooth", "resonant", "singular", "slow" (ruled by the modes that the space lacks)
    or "coarse" (barely resolved). The `options` are for `trace`. The `accuracy` is the relative
    accuracy of the limit, which for an open domain includes the truncation error of the PML.
    """

    name: str
    kind: str
    dimension: int
    build: Callable[[int], ft.Operator]
    limit: Callable[[], float | complex]
    options: dict
    accuracy: float = 1e-9


def _problem(title, domain, operator, limit, family="CG", accuracy=1e-9, **options):
    """Return a problem of no kind yet, whose `operator` takes a function space."""

    def build(degree):
        return operator(FunctionSpace(domain.make(), family, degree))

    name = f"{title}, {domain.name}"
    return Problem(name, "", domain.dimension, build, lambda: float(limit()), options, accuracy)


def _form(V, shift=0, coefficient=1):
    u, v = TrialFunction(V), TestFunction(V)
    return (coefficient * inner(grad(u), grad(v)) + Constant(shift) * inner(u, v)) * dx


def _bcs(V, walls="D"):
    if set(walls) == {"D"}:
        return [DirichletBC(V, 0, "on_boundary")]
    return [DirichletBC(V, 0, (2 * i + 1, 2 * i + 2)) for i, w in enumerate(walls) if w == "D"]


def _green(V, walls, shift=0):
    return ft.SolutionOperator(_form(V, shift), _bcs(V, walls))


def _heat(V, walls, t):
    return ft.OperatorFunction(_form(V), lambda x: np.exp(-t * x), _bcs(V, walls))


def _cavity(V, t):
    a = inner(curl(TrialFunction(V)), curl(TestFunction(V))) * dx
    return ft.OperatorFunction(a, lambda x: t * x * np.exp(-t * x), _bcs(V))


def power(domain, walls, s, shift=0):
    def operator(V):
        if isinstance(s, int):
            return _green(V, walls, shift) ** s
        return ft.OperatorFunction(_form(V, shift), lambda x: x**-s, _bcs(V, walls))

    title = f"(L + {shift})^-{s}, walls {walls}"
    return _problem(title, domain, operator, lambda: limits.power(walls, s, shift))


def heat(domain, walls, t):
    title = f"heat trace, t = {t}, walls {walls}"
    return _problem(title, domain, lambda V: _heat(V, walls, t), lambda: limits.heat(walls, t))


def corner_heat(domain, t, limit=limits.lshape_heat, accuracy=1e-9):
    def whole():  # A prism has the height 2.
        return limit(t) * (limits.heat("D", t / 4) if domain.dimension == 3 else 1)

    title = f"heat trace, t = {t}"
    return _problem(title, domain, lambda V: _heat(V, "D", t), whole, accuracy=accuracy)


def cavity(domain, t, limit=None, accuracy=1e-9):
    def value():
        return limit(t) if limit else limits.cavity(domain.dimension, t)

    title = f"Maxwell cavity, t = {t}"
    return _problem(title, domain, lambda V: _cavity(V, t), value, "N1curl", accuracy)


def damped(domain, walls, z):
    def operator(V):
        G = _green(V, walls, -z)
        return G.H @ G

    title = f"damped Helmholtz, z = {z:g}, walls {walls}"
    return _problem(title, domain, operator, lambda: limits.damped(walls, z))


def filtered(domain, walls, energy, sigma, order):
    return _problem(
        f"spectral filter of order {order} at {energy} ± {sigma}, walls {walls}",
        domain,
        lambda V: ft.SpectralFilter(_form(V), energy, sigma, order, _bcs(V, walls)),
        lambda: limits.filtered(walls, energy, sigma, order),
    )


def advection(domain, speed):
    """The operator −u″ + speed · u′ is similar to L + speed²/4."""

    def operator(V):
        drift = Constant(speed) * inner(TrialFunction(V).dx(0), TestFunction(V)) * dx
        return ft.SolutionOperator(_form(V) + drift, _bcs(V)) ** 2

    title = f"advection and diffusion, speed {speed}"
    return _problem(title, domain, operator, lambda: limits.power("D", 2, speed**2 / 4))


def log_determinant(domain, c):
    return _problem(
        f"log det(1 + {c} G)",
        domain,
        lambda V: Constant(c) * _green(V, "D"),
        lambda: limits.log_determinant(c),
        function=np.log1p,
    )


def layered(domain, jump, right):
    def operator(V):
        a = conditional(SpatialCoordinate(V.mesh())[0] < real(Constant(jump)), 1, Constant(right))
        return ft.SolutionOperator(_form(V, 0, a), _bcs(V)) ** 2

    title = f"coefficient that jumps to {right} at {jump}"
    return _problem(title, domain, operator, lambda: limits.layered(jump, right))


def window(domain, walls, end, shift=0):
    def operator(V):
        chi = conditional(SpatialCoordinate(V.mesh())[0] < real(Constant(end)), 1, 0)
        B = _green(V, walls, shift) @ ft.Multiplication(chi, V)
        return B.H @ B

    where = [(0, end)] + [(0, 1)] * (len(walls) - 1)
    title = f"noise in x < {end}, shift {shift}, walls {walls}"
    return _problem(title, domain, operator, lambda: limits.power(walls, 2, shift, where))


def sensors(domain, walls, points, shift=0):
    def operator(V):
        B = ft.PointEvaluation(V, points) @ _green(V, walls, shift)
        return B.H @ B

    def limit():
        return sum(limits.power(walls, 2, shift, point) for point in points)

    return _problem(f"sensors at {points}, shift {shift}, walls {walls}", domain, operator, limit)


def wall_noise(domain, shift):
    walls = "N" * domain.dimension

    def operator(V):
        G = _green(V, walls, shift)
        return G @ ft.FormOperator(inner(TrialFunction(V), TestFunction(V)) * ds) @ G.H

    def limit():
        return 2 * len(walls) * limits.power(walls, 2, shift, [0] + [(0, 1)] * (len(walls) - 1))

    return _problem(f"boundary noise, shift {shift}", domain, operator, limit)


def _disk(size_factor):
    return from_file("disk.geo", size_factor=size_factor, order=2)


def disk_power(size_factor, omega, permittivity, family):
    body = {"permittivity": {"dielectric": permittivity}, "source": "dielectric"}
    return _problem(
        f"power, ω = {omega:.4g}, ε = {permittivity:g}, {family}",
        _disk(size_factor),
        lambda V: ft.power_operator(V, Constant(omega), **body),
        lambda: kirchhoff.disk(omega, permittivity, family == "N1curl"),
        family,
        accuracy=1e-6,
    )


def disk_intensity(size_factor, omega, equation="wave"):
    body = {"permittivity": {"dielectric": 12}, "source": "dielectric", "equation": equation}
    return _problem(
        f"{equation} intensity, ω = {omega:.4g}",
        _disk(size_factor),
        lambda V: ft.intensity_operator(V, Constant(omega), **body),
        lambda: limits.disk_intensity(omega, equation),
        accuracy=1e-6,
    )


def slab_power(nx, ny, k, family):
    def operator(V):
        film = conditional(abs(SpatialCoordinate(V.mesh())[1] - 2) < 0.25, 1, 0)
        body = {"permittivity": 1 + Constant(3 + 0.3j) * film, "source": film}
        pml = ft.PML([(0, 0.8), (1, 3)])
        return ft.power_operator(V, Constant(5), pml=pml, bloch=(Constant(k), 0), **body)

    def limit():
        along = k + 2 * np.pi / 0.8 * np.arange(-2, 3) + 0j
        return kirchhoff.film(5, 4 + 0.3j, along[abs(along) < 5], family == "N1curl").sum()

    title = f"power of a slab, k = {k}, {family}"
    return _problem(title, strip(nx, ny), operator, limit, family, accuracy=1e-6)


def square_power(n):
    def operator(V):
        x, y = SpatialCoordinate(V.mesh())
        chi = conditional(And(abs(x) < 0.4, abs(y) < 0.4), 1, 0)
        body = {"permittivity": 1 + Constant(11 + 1j) * chi, "source": chi}
        return ft.power_operator(V, Constant(3), **body)

    title = "power of a dielectric square, N1curl"
    return _problem(title, arena(n), operator, lambda: 0.0852021, "N1curl", accuracy=3e-6)


# Each kind has an even number of problems, and each two in a row have the same dimension.
_KINDS = {
    "smooth": [
        power(perturbed(1, 7), "N", 4, 3),
        heat(box(1, 8), "D", 0.03),
        heat(perturbed(2, 6, tensor=True), "DD", 0.05),
        heat(torus(8), "PP", 0.03),
        disk_power(2, np.pi, 12 + 1j, "CG"),
        disk_power(2.5, 2, 4 + 1j, "N1curl"),
        slab_power(4, 32, 1.5, "N1curl"),
        cavity(perturbed(2, 5), 0.15),
        heat(box(3, 3, tensor=True), "NND", 0.1),
        heat(box(3, 4), "NNN", 0.08),
    ],
    "resonant": [
        damped(box(1, 16), "D", 246.7 + 2j),
        damped(perturbed(1, 20), "N", 360 + 1j),
        damped(perturbed(2, 10), "DD", 49.35 + 0.5j),
        damped(box(2, 9, tensor=True), "DN", 101 + 1j),
        filtered(box(2, 10, tensor=True), "NN", 130, 5, 4),
        filtered(perturbed(2, 12), "DD", 98, 3, 2),
        disk_intensity(1.5, 2 * np.pi),
        disk_power(2, 2.7, 12 + 0.1j, "N1curl"),
    ],
    "singular": [
        layered(box(1, 12), 0.37, 10),
        layered(perturbed(1, 25), 0.61, 0.2),
        corner_heat(from_file("lshape.msh"), 0.03),
        corner_heat(lshape(2, 8, tensor=True), 0.4, accuracy=1e-8),
        cavity(lshape(2, 8), 1.5, limits.lshape_cavity, accuracy=1e-8),
        corner_heat(slit(12), 0.04, limits.slit_heat),
        square_power(10),
        square_power(20),
        sensors(perturbed(2, 8), "DD", [(0.3, 0.4), (0.8, 0.55)]),
        window(box(2, 8), "NN", 0.43, 5),
        corner_heat(lshape(3, 4), 0.4, accuracy=1e-8),
        sensors(box(3, 3, tensor=True), "NNN", [(0.3, 0.45, 0.8)], 4),
    ],
    "slow": [
        power(box(1, 20), "D", 1),
        log_determinant(perturbed(1, 30), 100),
        power(box(2, 10), "NN", 2, 50),
        power(perturbed(2, 7), "DD", 1.5),
        wall_noise(box(2, 6, tensor=True), 20),
        disk_intensity(2.5, np.pi, "screened"),
        power(perturbed(3, 3), "DDD", 2),
        power(box(3, 4, tensor=True), "NNN", 2, 10),
    ],
    "coarse": [
        advection(box(1, 8), 40),
        heat(perturbed(1, 5), "N", 0.001),
        damped(torus(5), "PP", 260 + 30j),
        heat(box(2, 4), "DD", 0.004),
        disk_power(3, 7, 6 + 1j, "CG"),
        slab_power(3, 16, 3.6, "CG"),
        cavity(box(3, 2), 0.05),
        damped(box(3, 3), "DDD", 70 + 10j),
    ],
}
PROBLEMS = [problem._replace(kind=kind) for kind, group in _KINDS.items() for problem in group]
