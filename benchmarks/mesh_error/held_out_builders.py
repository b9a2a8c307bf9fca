"""Builders of the families that occur only in the held-out set."""

import numpy as np
from firedrake import *

import fem_trace as ft
from benchmarks.mesh_error import limits
from benchmarks.mesh_error.builders import green, laplace_form, make_problem, wall_conditions


def _mass(V, density=1, measure=dx):
    return density * inner(TrialFunction(V), TestFunction(V)) * measure


def _decay(a, t, bcs=None, mass=None):
    return ft.OperatorFunction(a, lambda x: np.exp(-t * x), bcs, mass=mass)


def oscillator(domain, omega, t):
    """The operator L + ω²r² has the eigenvalues (2n + 1)ω along each axis of the whole space.

    The walls of the unit box change its heat trace by about exp(−ω tanh(ωt) / 4).
    """

    def operator(V):
        potential = Constant(omega**2) * sum((x - 0.5) ** 2 for x in SpatialCoordinate(V.mesh()))
        return _decay(laplace_form(V) + _mass(V, potential), t, wall_conditions(V))

    title = f"harmonic oscillator, ω = {omega}, t = {t}"
    return make_problem(
        title, domain, operator, lambda: (2 * np.sinh(omega * t)) ** -domain.dimension
    )


def robin(domain, beta, t):
    def operator(V):
        return _decay(laplace_form(V) + _mass(V, Constant(beta), ds), t)

    title = f"Robin walls, β = {beta}, t = {t}"
    return make_problem(
        title, domain, operator, lambda: limits.robin_heat(beta, t) ** domain.dimension
    )


def heavy_string(domain, t):
    """The string of density (1 + x)⁻² has the eigenvalues 1/4 + (nπ / log 2)²."""

    def operator(V):
        density = 1 / (1 + SpatialCoordinate(V.mesh())[0]) ** 2
        return _decay(laplace_form(V), t, wall_conditions(V), _mass(V, density))

    def limit():
        return np.exp(-t / 4) * limits.heat("D", t / np.log(2) ** 2)

    return make_problem(f"string of varying density, t = {t}", domain, operator, limit)


def anisotropic(domain, ratio, t):
    def operator(V):
        u, v = TrialFunction(V), TestFunction(V)
        a = (inner(u.dx(0), v.dx(0)) + Constant(ratio) * inner(u.dx(1), v.dx(1))) * dx
        return _decay(a, t, wall_conditions(V))

    def limit():
        return limits.heat("D", t) * limits.heat("D", ratio * t)

    return make_problem(f"anisotropic heat trace, ratio {ratio}, t = {t}", domain, operator, limit)


def disk_heat(domain, t):
    """The limit is that of the true disk, so the error includes that of the mesh's boundary."""

    def operator(V):
        return _decay(laplace_form(V), t, wall_conditions(V))

    return make_problem(f"heat trace, t = {t}", domain, operator, lambda: limits.disk_heat(t))


def vector_laplacian(domain, walls, s, shift=0):
    return make_problem(
        f"vector (L + {shift})^-{s}, walls {walls}",
        domain,
        lambda V: green(V, walls, shift) ** s,
        lambda: domain.dimension * limits.power(walls, s, shift),
        lambda mesh, degree: VectorFunctionSpace(mesh, "CG", degree),
    )


def gaussian_kernel(domain, length):
    def kernel(x, y):
        return np.exp(-((x - y) ** 2).sum(axis=-1) / (2 * length**2))

    return make_problem(
        f"squared integral operator, Gaussian kernel of length {length}",
        domain,
        lambda V: ft.IntegralOperator(kernel, V) ** 2,
        lambda: limits.gaussian_kernel(domain.dimension, length),
    )


def resolvent(domain, z):
    return make_problem(
        f"resolvent, z = {z:g}",
        domain,
        lambda V: ft.Resolvent(laplace_form(V), Constant(z), wall_conditions(V)),
        lambda: limits.resolvent(z),
    )


def mixed_poisson(domain):
    """The mass form sees only the potential, so the eigenvalues are those of Dirichlet walls."""

    def space(mesh, degree):
        return FunctionSpace(mesh, "RT", degree) * FunctionSpace(mesh, "DG", degree - 1)

    def operator(W):
        (sigma, u), (tau, v) = TrialFunctions(W), TestFunctions(W)
        a = (inner(u, div(tau)) + inner(div(sigma), v) - inner(sigma, tau)) * dx
        return ft.Resolvent(a, 0, mass=inner(u, v) * dx) ** 2

    return make_problem(
        "mixed L^-2, RT and DG", domain, operator, lambda: limits.power("DD", 2), space
    )


def interior_penalty(domain, penalty):
    """The symmetric method imposes Dirichlet walls weakly, and weighs jumps by penalty · p² / h."""

    def operator(V):
        u, v = TrialFunction(V), TestFunction(V)
        n, h = FacetNormal(V.mesh()), CellDiameter(V.mesh())
        alpha = Constant(penalty * V.ufl_element().degree() ** 2)

        def facet(jump_u, jump_v, grad_u, grad_v, size):
            return (
                alpha / size * inner(jump_u, jump_v) - inner(grad_u, jump_v) - inner(jump_u, grad_v)
            )

        inside = facet(jump(u, n), jump(v, n), avg(grad(u)), avg(grad(v)), avg(h)) * dS
        wall = facet(u * n, v * n, grad(u), grad(v), h) * ds
        return ft.SolutionOperator(laplace_form(V) + inside + wall) ** 2

    title = f"L^-2, interior penalty {penalty} p²/h"
    return make_problem(title, domain, operator, lambda: limits.power("DD", 2), "DG")


def pseudo_inverse(domain):
    def operator(V):
        constants = VectorSpaceBasis(constant=True, comm=V.comm)
        return ft.SolutionOperator(laplace_form(V), nullspace=constants) ** 2

    return make_problem("squared pseudo-inverse, walls NN", domain, operator, limits.neumann_square)


def smooth_weight(domain, shift):
    """The mean of cos² πx is 1/4 in the modes that vary as sin πx, and 1/2 in all the others."""

    def operator(V):
        weight = cos(pi * SpatialCoordinate(V.mesh())[0])
        B = green(V, "DD", shift) @ ft.Multiplication(weight, V)
        return B.H @ B

    def limit():
        return limits.power("DD", 2, shift) / 2 - limits.power("D", 2, shift + np.pi**2) / 4

    return make_problem(f"noise weighted by cos πx, shift {shift}", domain, operator, limit)
