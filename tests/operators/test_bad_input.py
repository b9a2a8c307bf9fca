import numpy as np
import pytest
from firedrake import *

import fem_trace as ft
from tests.truth import *

V = square(4)
u, v, x = TrialFunction(V), TestFunction(V), SpatialCoordinate(V.mesh())[0]
a, G = stiffness(V), laplace_inverse(V)
constants = VectorSpaceBasis(constant=True, comm=V.comm)


def solved(*arguments, **options):
    return ft.trace(ft.SolutionOperator(*arguments, **options), products=10)


def called(function, **options):
    return ft.trace(ft.CallableOperator(function, V, **options), products=20)


CASES = {
    "rank is 1": lambda: ft.SolutionOperator(conj(v) * dx),
    "measure missing": lambda: ft.SolutionOperator(inner(u, v)),
    "Is the measure missing": lambda: ft.SolutionOperator((a, 0.1 * inner(u, v))),
    "not bilinear": lambda: ft.SolutionOperator(inner(u**2, v) * dx),
    "not bilinear. Write": lambda: ft.SolutionOperator(a - conj(v) * dx),
    "different spaces": lambda: G @ laplace_inverse(square(4)),
    "function and the operator": lambda: G(Function(square(3))),
    "needs two operators": lambda: G @ Function(V),
    "inhomogeneous": lambda: ft.SolutionOperator(a, DirichletBC(V, 1e-30 * x, 2)),
    "different space from the form": lambda: ft.SolutionOperator(a, walls(square(3))),
    "facet tag 9.*1, 2, 3, 4": lambda: ft.SolutionOperator(a, DirichletBC(V, 0, 9)),
    "facet tag 7": lambda: ft.SolutionOperator(a + inner(u, v) * ds(7)),
    "tag.* 5": lambda: ft.SolutionOperator(a + inner(u, v) * dx(5)),
    "singular.*nullspace=": lambda: solved(a),
    "not in the null space": lambda: solved(a, walls(V), nullspace=constants),
    "diverged": lambda: solved(a, walls(V), solver_parameters={"ksp_max_it": 1, "pc_type": "none"}),
    "wrong by": lambda: solved(
        a, walls(V), solver_parameters={"ksp_type": "preonly", "pc_type": "jacobi"}
    ),
    "PETSc cannot solve": lambda: solved(a, walls(V), solver_parameters={"pc_type": "magic"}),
    "NaN or infinity on the mesh": lambda: ft.SolutionOperator(Constant(np.nan) * a),
    "NaN": lambda: ft.trace(G @ ft.Multiplication(Constant(np.nan), V)),
    "returned NaN": lambda: called(lambda f: f.assign(np.nan)),
    "returned NoneType": lambda: called(lambda f: None),
    "ZeroDivisionError": lambda: called(lambda f: 1 / 0),
    "no adjoint": lambda: ft.CallableOperator(lambda f: f, V).H,
    "Drop positive=True": lambda: called(lambda f: f.assign(-f), positive=True),
    "needs a positive": lambda: ft.trace(-G, method="xnystrace"),
    "no separate sketch": lambda: ft.trace(G, method="xtrace", sketch=ft.Matern()),
    "must be a fem_trace operator": lambda: ft.trace(a),
    "products": lambda: ft.trace(G, products=0),
    "seed": lambda: ft.trace(G, seed=-1),
    "probes must be": lambda: ft.trace(G, probes=ft.Matern),
    "length_scale": lambda: ft.Matern(-0.1),
    "units of the mesh": lambda: ft.trace(G, probes=ft.Matern(1e4), products=12),
    "alpha must be even": lambda: ft.Matern(0.1, alpha=3),
    "grid of": lambda: ft.SquaredExponential(1e-5).sample(V, 1),
    "limit is 10,000": lambda: ft.trace(ft.Multiplication(1, square(100)), method="exact"),
    "limit is 200,000": lambda: ft.IntegralOperator(np.dot, square(100)),
    "one number for each pair": lambda: ft.IntegralOperator(np.subtract, V),
    "needs a Hermitian operator": lambda: ft.spectrum(G @ ft.Multiplication(x, V), 2),
    "k must be": lambda: ft.spectrum(G, 1000),
    "z must be finite": lambda: ft.Resolvent(a, np.inf),
    "Hermitian form": lambda: ft.SpectralFilter(a + inner(u.dx(0), v) * dx, 1, 0.1),
    "sigma": lambda: ft.SpectralFilter(a, 1, 0),
    "F @ G.*CG2.*81 unknowns.*CG1.*25 unknowns": lambda: G @ ft.Multiplication(1, square(4, 1)),
    "B.H @ B": lambda: ft.trace(ft.PointEvaluation(V, [(0.5, 0.5)])),
    "A power needs": lambda: ft.PointEvaluation(V, [(0.5, 0.5)]) ** 2,
    "power -1 is not finite on the spectrum": lambda: G**-1,
    "power of an operator": lambda: G**1j,
    r"Point 1, at \(1.01, 0.5\).*1 more": lambda: ft.PointEvaluation(
        V, [(1, 1), (1.01, 0.5), (9, 9)]
    ),
    "each of 2 finite": lambda: ft.PointEvaluation(V, [0.1, 0.2, 0.3]),
    "needs cells": lambda: ft.trace(
        ft.Multiplication(1, ft.PointEvaluation(V, (0, 0)).codomain), probes=ft.Matern()
    ),
    "mass= must be": lambda: ft.Resolvent(a, 1, mass=(x - 0.5) * inner(u, v) * dx),
    "takes no potential": lambda: ft.density_of_states(a, 1, sigma=1, potential=x),
    "Constants and Real Functions": lambda: x * G,
    "must be finite": lambda: (1 / Constant(0)) * G,
    "order": lambda: ft.SpectralFilter(a, 1, 0.1, order=11),
}


@pytest.mark.parametrize("message", CASES)
def test_error_names_the_cause(message):
    with pytest.raises(ft.TraceError, match=message):
        CASES[message]()


@pytest.mark.parametrize("cells", [1, 2, 7, 64])
@pytest.mark.parametrize("degree", [1, 2])
def test_singular_matrix_is_noticed_on_any_mesh(cells, degree):
    for V in (square(cells, degree), FunctionSpace(UnitIntervalMesh(cells), "CG", degree)):
        with pytest.raises(ft.TraceError, match="nullspace="):
            ft.trace(ft.SolutionOperator(stiffness(V)))


def test_boundary_data_that_become_nonzero():
    g = Constant(0)
    F = ft.SolutionOperator(a, DirichletBC(V, g, "on_boundary"))
    before = ft.trace(F, products=10, seed=0)
    g.assign(1)
    with pytest.raises(ValueError, match="inhomogeneous"):
        ft.trace(F, products=10)
    g.assign(0)
    assert ft.trace(F, products=10, seed=0).value == pytest.approx(before.value)


@pytest.mark.real_only
def test_real_build_names_the_alternative():
    with pytest.raises(ft.TraceError, match="SpectralFilter"):
        ft.Resolvent(a, 1 + 1j)
    with pytest.raises(ft.TraceError, match="complex build"):
        1j * G


@pytest.mark.complex_only
def test_a_complex_comparison_names_the_remedy():
    weight = conditional(x < Constant(0.5), 1, 0)
    for build in (
        lambda: ft.Multiplication(weight, V),
        lambda: ft.SolutionOperator(a + weight * inner(u, v) * dx),
        lambda: ft.FormOperator(max_value(Function(V), 0) * inner(u, v) * ds),
        lambda: ft.density_of_states(V, 1, sigma=1, potential=weight),
    ):
        with pytest.raises(ft.TraceError, match=r"real\(c\)"):
            build()


@pytest.mark.real_only
def test_a_complex_expression_names_the_remedy():
    for build in (
        lambda: ft.Multiplication(1j * x, V),
        lambda: ft.SolutionOperator(a + 1j * inner(u, v) * dx),
        lambda: ft.density_of_states(V, 1, sigma=1, potential=imag(x + 1j)),
    ):
        with pytest.raises(ft.TraceError, match="pair.*complex build"):
            build()
