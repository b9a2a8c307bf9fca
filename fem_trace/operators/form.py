"""The operator of a bilinear form."""

from __future__ import annotations

import ufl

from fem_trace.operators.base import Operator
from fem_trace.spaces.forms import Assembly


class FormOperator(Operator):
    """The operator B with (Bu, w) = b(u, w), from the space of u to the space of w.

    Between two solves it is one sparse product: ``G @ FormOperator(inner(u, v) * ds(2)) @ G.H``
    is the covariance of the solution when the flux through a wall is white noise.

    Parameters
    ----------
    b : ufl.Form
        Any bilinear form, over cells, boundaries or interior facets. The trial function lies in
        the domain, and the test function in the codomain.
    """

    _hermitian = False

    def __init__(self, b: ufl.Form) -> None:
        self._assembly = Assembly(b, self._hermitian)
        super().__init__(self._assembly.domain, self._assembly.codomain)


class HermitianForm(FormOperator):
    """That of a form that is Hermitian as it is written, which cancellation in a row may hide."""

    _hermitian = True
