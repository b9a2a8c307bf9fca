"""Check how a plan depends on a control, before it is differentiated.

A control may be absent from the plan, or be hidden in Python code. It may also break a structure
that the plan has at the present value only: a weight that is Hermitian, or one that is zero on some
cells. Those structures are tested with random vectors, so most calls here are collective.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import ufl

from fem_trace.adjoint.contraction import Contraction, SummedContraction
from fem_trace.adjoint.controls import Parameter
from fem_trace.adjoint.form_derivatives import differentiate_form
from fem_trace.adjoint.reverse import ReverseMode
from fem_trace.adjoint.tangents import tangent
from fem_trace.core.errors import InputError, TraceError, warn
from fem_trace.core.quasimatrix import Array
from fem_trace.core.resolution import resolution_checks
from fem_trace.numerics.scalar_function import ScalarFunction, fine_grid
from fem_trace.plans.discrete_operator import DiscreteOperator
from fem_trace.plans.fields import Fields
from fem_trace.plans.functionals import Functionals
from fem_trace.plans.functions.link import FunctionLink
from fem_trace.plans.links import Callback, Integral, Link, Matrix, Weighting
from fem_trace.plans.passes import Pass
from fem_trace.plans.plan import Plan
from fem_trace.plans.solve_links import Approximant
from fem_trace.spaces.blocks import column_norms
from fem_trace.spaces.dependencies import temporary_values
from fem_trace.spaces.l2 import mesh_of
from fem_trace.spaces.layout import owned_unknowns
from fem_trace.spaces.scalar_type import COMPLEX

_PERTURBATION = 1e-3  # The relative change of a control that shows whether a user's code reads it.


def depends(plan: Plan, parameter: Parameter) -> bool:
    """Tell whether the UFL or a mesh of a plan depends on a parameter.

    All of the UFL is differentiated, so this raises if any of it has no derivative.
    """
    found = [
        bool(differentiate_form(source, parameter))
        if isinstance(source, ufl.Form)
        else not isinstance(tangent(source, parameter), ufl.classes.Zero)
        for source in plan.sources
    ]
    meshes = (mesh_of(V) for link in plan.leaves() for V in (link.domain, link.codomain))
    return any(found) or any(map(parameter.moves, meshes))


def require_differentiable(plan: Plan, parameters: Sequence[Parameter]) -> None:
    """Refuse a link that has no adjoint, or that depends on a parameter outside of UFL."""
    for link in plan.leaves():
        if isinstance(link, Callback) and not link.has_adjoint:
            raise InputError(
                "A derivative goes back through the operator, and this CallableOperator has no "
                "adjoint. Pass adjoint=, or hermitian=True if it is its own."
            )
        if any(p.data.dat is d for p in parameters for item in link.frozen_data for d in item.dat):
            raise InputError(
                "The control is on the tape of a HessianOperator, whose derivative would be a "
                "third derivative of the functional. Write the linearized model with forms."
            )
        meshes = [mesh_of(link.domain), mesh_of(link.codomain)]
        at_points = isinstance(link, Matrix) and not link.matrix.form
        has_no_form = at_points or isinstance(link, Callback | Integral)
        if has_no_form and any(p.moves(mesh) for p in parameters for mesh in meshes):
            raise InputError(
                "A PointEvaluation, an IntegralOperator or a CallableOperator has no derivative in "
                "mesh.coordinates. Write it as a form: a sensor is a narrow weight or a cell tag."
            )
        if isinstance(link, Functionals) and any(p.moves(m) for p in parameters for m in meshes):
            warn(
                "The derivative of a far field in mesh.coordinates holds only for a motion that "
                "leaves the PML's cells still. Set it to zero at their nodes before you use it."
            )
        if link.opaque and _code_reads(link, parameters):
            kind = {Callback: "a CallableOperator", Integral: "an IntegralOperator's kernel"}
            code = kind.get(type(link), "the f of an OperatorFunction or of function=")
            raise InputError(
                f"The control is used inside {code}, and Python code has no derivative in UFL. "
                "Move it into a form, a weight or a factor. For example, write exp(−tL) as "
                "OperatorFunction(-t * a, np.exp)."
            )


def _code_reads(link: Link, parameters: Sequence[Parameter]) -> bool:
    """Tell whether a link's Python code gives another result when the parameters are perturbed."""
    comm = link.domain.comm
    block = _random(owned_unknowns(link.domain), comm.rank, 1).real

    def image() -> Array:
        if isinstance(link, FunctionLink):
            points = fine_grid()
            values = ScalarFunction(link.code[0], "f").values_or_nan(np.r_[points, -points])
            # arcsinh keeps f's huge values from hiding a change in its small ones.
            return np.arcsinh(np.nan_to_num(values, posinf=0, neginf=0)).reshape(-1, 1)
        if isinstance(link, Approximant):
            return np.nan_to_num(link.origin.f.values_or_nan(link.interval.scan())).reshape(-1, 1)
        return link.apply(Fields.of(link.domain, block), Pass()).terms[0][1]

    perturbed = []
    for parameter in parameters:
        dat = parameter.data.dat
        old = dat.data_ro
        steps = _PERTURBATION * np.random.default_rng(0).uniform(0.5, 1, old.shape)
        perturbed.append((dat, np.where(old, old * (1 - steps), steps), comm))
    with resolution_checks(False):
        # Two calls at the same values show the code's own noise, as from an iterative solver.
        before, again = image(), image()
        with temporary_values(perturbed):
            try:
                after = image()
            except TraceError:
                return True
    change, noise, size = column_norms(comm, np.hstack([after - again, again - before, before]))
    return bool(change > 10 * noise + 1e-13 * size)


def _random(rows: int, seed: int, columns: int) -> Array:
    return np.random.default_rng(seed).standard_normal((rows, 2 * columns)).view(complex)


def _random_pair(rows: int, seed: int) -> Array:
    """Return two blocks of one random complex column each."""
    return _random(rows, seed, 2).T[:, :, None]


def _term(terms: Contraction, form: ufl.Form, left: Array, right: Array) -> SummedContraction:
    """Return a new sum that holds only the term leftᴴ · dA · right of a form A."""
    total = SummedContraction(terms)
    total.add_form(form, left, right)
    return total


def _loses_symmetry(terms: Contraction, form: ufl.Form) -> bool:
    """Tell whether a Hermitian form has a derivative that is not Hermitian."""
    if not terms.depends_on_parameters(form):
        return False
    V = form.arguments()[0].function_space()
    left, right = _random_pair(owned_unknowns(V), V.comm.rank)
    asymmetry = _term(terms, form, left, right)
    asymmetry.add_form(form, right, left, -1.0)
    return not asymmetry.is_negligible(_term(terms, form, left, right))


@contextmanager
def without_accidental_symmetry(plan: Plan, terms: Contraction) -> Iterator[bool]:
    """Treat as not Hermitian each weight that is Hermitian only at the controls' present values.

    exp(iφx) at φ = 0 is such a weight: it equals its adjoint, but their derivatives differ. The
    context yields whether the plan has such a weight.
    """
    accidental = [
        link.origin
        for link in plan.leaves()
        if isinstance(link, Weighting)
        and any(COMPLEX or factor.ufl_shape for factor in link.weight.factors)
        and link.hermitian
        and _loses_symmetry(terms, link.weight.mass_form(link.domain))
    ]
    for pointwise in accidental:
        pointwise.loses_symmetry = True
    try:
        yield bool(accidental)
    finally:
        for pointwise in accidental:
            pointwise.loses_symmetry = False


def derivative_leaves_space(discrete: DiscreteOperator, terms: Contraction) -> bool:
    """Tell whether the derivative involves unknowns outside the space of a permuted operator.

    That space has only the unknowns on which a weight or a form is not zero, but their derivative
    may be nonzero elsewhere. The result is also true if the form is the space's inner product, and
    its derivative is not Hermitian.
    """
    space, rank = discrete.space, discrete.V.comm.rank
    if root := discrete.root:
        if not terms.depends_on_parameters(root.broken):
            return False
        left, right = _random_pair(root.factor.shape[0], rank)
        beyond = right * (abs(root.factor).sum(axis=1) == 0)[:, None]
        outside, typical = (_term(terms, root.broken, left, part) for part in (beyond, right))
        return not outside.is_negligible(typical) or _loses_symmetry(terms, root.broken)
    if discrete.loaded or isinstance(space.support, slice):
        return False
    left, right = _random_pair(space.full_rows, rank)
    beyond = right.copy()
    beyond[space.support] = 0
    outside, typical = SummedContraction(terms), SummedContraction(terms)
    for total, part in ((outside, beyond), (typical, right)):
        ReverseMode(total, Pass()).differentiate(discrete.core, part, False, left)
    return not outside.is_negligible(typical)
