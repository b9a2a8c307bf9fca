"""How accurately a sweep computes the values that it interpolates between."""

from __future__ import annotations

from dataclasses import dataclass, replace

from fem_trace.analysis.request import Request
from fem_trace.core.estimate import Estimate
from fem_trace.estimators.run import FIRST_STAGE
from fem_trace.plans.bound import Bound
from fem_trace.runtime.job import Job

# Interpolation spreads the errors of its nodes, so they are computed this much more tightly.
TIGHTER = 10
_USUAL_NODES = 25
_FEW = 2 * FIRST_STAGE


@dataclass(frozen=True, order=True)
class Effort:
    """The ways to a node that are still worth trying. Of two, the lesser has learnt more.

    Attributes
    ----------
    cap : int
        The products up to which a tight node saves work. With 0, it gets the user's tolerance.
    low_rank : bool
        Whether a few products have been enough so far, which spares the determinants.
    """

    cap: int = 0
    low_rank: bool = False

    @classmethod
    def after(cls, first: Estimate, values: int, request: Request) -> Effort:
        """From what one of so many values takes at the user's tolerance."""
        options = request.options
        cap = min(max(first.products * values // _USUAL_NODES, 10 * FIRST_STAGE), options.cap)
        return cls(cap, options.method == "auto" and cap >= _FEW)

    def estimate(self, request: Request, bound: Bound, job: Job) -> tuple[Estimate, int, Effort]:
        """The trace, the solves of all attempts at it, and the effort for later nodes."""
        tight, solves, later = request.tightened(TIGHTER), 0, replace(self, low_rank=False)
        if self.low_rank and bound.space.dim > _FEW:
            sampling = tight.but(method=request.choose(bound).name, products=_FEW)
            if (found := sampling.estimate(bound, job.part("few"))).converged:
                return found, found.solves, self
            solves += found.solves
        if self.cap:
            found = tight.but(products=self.cap).estimate(bound, job.part("tight"))
            solves += found.solves
            # A trace near zero misses its tolerance early, which says nothing of other values.
            if not found.converged and found.products >= self.cap / 2:
                later = Effort()
            if request.options.met_by(found):
                return replace(found, converged=True), solves, later
        found = request.estimate(bound, job)
        return found, solves + found.solves, later
