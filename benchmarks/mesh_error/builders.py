"""Builders of problems with the Laplacian, Maxwell's equations and open domains.

The problems need a complex build. `limits` explains the strings of walls.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from firedrake import *

import fem_trace as ft
from benchmarks.mesh_error import limits
from benchmarks.mesh_error.meshes import arena, from_file, strip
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


def with_kinds(groups):
    """Return one list of the problems in `groups`, which maps each kind to its problems."""
    return [problem._replace(kind=kind) for kind, group in groups.items() for problem in group]


def make_problem(title, domain, operator, limit, family="CG", accuracy=1e-9, **options):
    """Return a problem of no kind yet, whose `operator` takes a function space.

    The `family` is the name of an element, or a function that makes a space from a mesh and degree.
    """

    def build(degree):
        mesh = domain.make()
        V = family(mesh, degree) if callable(family) else FunctionSpace(mesh, family, degree)
        return operator(V)

    name = f"{title}, {domain.name}"
    return Problem(
        name, "", domain.dimension, build, lambda: np.asarray(limit()).item(), options, accuracy
    )


def laplace_form(V, shift=0, coefficient=1):
    u, v = TrialFunction(V), TestFunction(V)
    return (coefficient * inner(grad(u), grad(v)) + Constant(shift) * inner(u, v)) * dx


def wall_conditions(V, walls="D"):
    if set(walls) == {"D"}:
        return [DirichletBC(V, 0, "on_boundary")]
    return [DirichletBC(V, 0, (2 * i + 1, 2 * i + 2)) for i, w in enumerate(walls) if w == "D"]


def green(V, walls, shift=0):
    return ft.SolutionOperator(laplace_form(V, shift), wall_conditions(V, walls))


def _heat(V, walls, t):
    return ft.OperatorFunction(laplace_form(V), lambda x: np.exp(-t * x), wall_conditions(V, walls))


def _cavity(V, t):
    a = inner(curl(TrialFunction(V)), curl(TestFunction(V))) * dx
    return ft.OperatorFunction(a, lambda x: t * x * np.exp(-t * x), wall_conditions(V))


def power(domain, walls, s, shift=0):
    def operator(V):
        if isinstance(s, int):
            return green(V, walls, shift) ** s
        return ft.OperatorFunction(
            laplace_form(V, shift), lambda x: x**-s, wall_conditions(V, walls)
        )

    title = f"(L + {shift})^-{s}, walls {walls}"
    return make_problem(title, domain, operator, lambda: limits.power(walls, s, shift))


def heat(domain, walls, t):
    title = f"heat trace, t = {t}, walls {walls}"
    return make_problem(title, domain, lambda V: _heat(V, walls, t), lambda: limits.heat(walls, t))


def corner_heat(domain, t, limit=limits.lshape_heat, accuracy=1e-9):
    def whole():  # A prism has the height 2.
        return limit(t) * (limits.heat("D", t / 4) if domain.dimension == 3 else 1)

    title = f"heat trace, t = {t}"
    return make_problem(title, domain, lambda V: _heat(V, "D", t), whole, accuracy=accuracy)


def cavity(domain, t, limit=None, accuracy=1e-9):
    def value():
        return limit(t) if limit else limits.cavity(domain.dimension, t)

    title = f"Maxwell cavity, t = {t}"
    return make_problem(title, domain, lambda V: _cavity(V, t), value, "N1curl", accuracy)


def damped(domain, walls, z):
    def operator(V):
        G = green(V, walls, -z)
        return G.H @ G

    title = f"damped Helmholtz, z = {z:g}, walls {walls}"
    return make_problem(title, domain, operator, lambda: limits.damped(walls, z))


def filtered(domain, walls, energy, sigma, order):
    return make_problem(
        f"spectral filter of order {order} at {energy} ± {sigma}, walls {walls}",
        domain,
        lambda V: ft.SpectralFilter(
            laplace_form(V), energy, sigma, order, wall_conditions(V, walls)
        ),
        lambda: limits.filtered(walls, energy, sigma, order),
    )


def advection(domain, speed):
    """The operator −u″ + speed · u′ is similar to L + speed²/4."""

    def operator(V):
        drift = Constant(speed) * inner(TrialFunction(V).dx(0), TestFunction(V)) * dx
        return ft.SolutionOperator(laplace_form(V) + drift, wall_conditions(V)) ** 2

    title = f"advection and diffusion, speed {speed}"
    return make_problem(title, domain, operator, lambda: limits.power("D", 2, speed**2 / 4))


def log_determinant(domain, c):
    return make_problem(
        f"log det(1 + {c} G)",
        domain,
        lambda V: Constant(c) * green(V, "D"),
        lambda: limits.log_determinant(c),
        function=np.log1p,
    )


def layered(domain, jump, right):
    def operator(V):
        a = conditional(SpatialCoordinate(V.mesh())[0] < real(Constant(jump)), 1, Constant(right))
        return ft.SolutionOperator(laplace_form(V, 0, a), wall_conditions(V)) ** 2

    title = f"coefficient that jumps to {right} at {jump}"
    return make_problem(title, domain, operator, lambda: limits.layered(jump, right))


def window(domain, walls, end, shift=0):
    def operator(V):
        chi = conditional(SpatialCoordinate(V.mesh())[0] < real(Constant(end)), 1, 0)
        B = green(V, walls, shift) @ ft.Multiplication(chi, V)
        return B.H @ B

    where = [(0, end)] + [(0, 1)] * (len(walls) - 1)
    title = f"noise in x < {end}, shift {shift}, walls {walls}"
    return make_problem(title, domain, operator, lambda: limits.power(walls, 2, shift, where))


def sensors(domain, walls, points, shift=0):
    def operator(V):
        B = ft.PointEvaluation(V, points) @ green(V, walls, shift)
        return B.H @ B

    def limit():
        return sum(limits.power(walls, 2, shift, point) for point in points)

    return make_problem(
        f"sensors at {points}, shift {shift}, walls {walls}", domain, operator, limit
    )


def wall_noise(domain, shift):
    walls = "N" * domain.dimension

    def operator(V):
        G = green(V, walls, shift)
        return G @ ft.FormOperator(inner(TrialFunction(V), TestFunction(V)) * ds) @ G.H

    def limit():
        return 2 * len(walls) * limits.power(walls, 2, shift, [0] + [(0, 1)] * (len(walls) - 1))

    return make_problem(f"boundary noise, shift {shift}", domain, operator, limit)


def _disk(size_factor):
    return from_file("disk.geo", size_factor=size_factor, order=2)


def disk_power(size_factor, omega, permittivity, family):
    body = {"permittivity": {"dielectric": permittivity}, "source": "dielectric"}
    return make_problem(
        f"power, ω = {omega:.4g}, ε = {permittivity:g}, {family}",
        _disk(size_factor),
        lambda V: ft.power_operator(V, Constant(omega), **body),
        lambda: kirchhoff.disk(omega, permittivity, family == "N1curl"),
        family,
        accuracy=1e-6,
    )


def disk_intensity(size_factor, omega, equation="wave"):
    body = {"permittivity": {"dielectric": 12}, "source": "dielectric", "equation": equation}
    return make_problem(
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
    return make_problem(title, strip(nx, ny), operator, limit, family, accuracy=1e-6)


def square_power(n):
    def operator(V):
        x, y = SpatialCoordinate(V.mesh())
        chi = conditional(And(abs(x) < 0.4, abs(y) < 0.4), 1, 0)
        body = {"permittivity": 1 + Constant(11 + 1j) * chi, "source": chi}
        return ft.power_operator(V, Constant(3), **body)

    title = "power of a dielectric square, N1curl"
    return make_problem(title, arena(n), operator, lambda: 0.0852021, "N1curl", accuracy=3e-6)
