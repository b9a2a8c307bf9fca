"""The greedy loop of `sweep`.

The loop computes the trace at a few values, the nodes, and interpolates between them. It adds nodes
where the interpolant's error is largest, until every value meets the tolerance.
"""

from __future__ import annotations

import math
import re
import warnings
import zlib
from dataclasses import astuple, replace
from typing import NamedTuple

import numpy as np

from fem_trace.analysis.request import Request
from fem_trace.analysis.sweep.nodes import (
    NODE_TIGHTENING,
    NodeBudget,
    depends_on,
    model_checksum,
    snapshots,
)
from fem_trace.analysis.sweep.parameter import SweptParameter
from fem_trace.analysis.sweep.result import Sweep, label
from fem_trace.core.errors import InputError, TraceError, TraceWarning, prepend, warn
from fem_trace.core.estimate import Estimate
from fem_trace.core.protocols import State
from fem_trace.core.quasimatrix import Array
from fem_trace.core.resolution import resolution_checks
from fem_trace.core.storage import decode, encode
from fem_trace.numerics.rational.interpolation import LEAST_NODES, GreedySampler, Node, first_nodes
from fem_trace.operators.base import Operator
from fem_trace.plans.plan import Plan
from fem_trace.runtime.checkpoint import json_from_array, json_to_array
from fem_trace.runtime.job import Job
from fem_trace.solvers.backends import MatrixBackend

# Two operators may well agree at the first value, such as zero. So a checkpoint also identifies its
# operator this far along the sorted values. At the golden section, a round value is unlikely.
_INNER_SHARE = 0.382
# Each fit of the interpolant takes time. So in one step each group of an ensemble adds a node for
# every this many existing nodes, and at least one.
_NODES_PER_NEW_NODE = 50
# The keys in a checkpoint of the `NodeBudget` and of the snapshots. Old files need these names.
_BUDGET_KEY, _SNAPSHOTS_KEY = "effort", "witnesses"


def sweep_on_mesh(F: Operator, swept: SweptParameter, request: Request, job: Job) -> Sweep:
    """Estimate the trace of the discrete operator at each value of a parameter. Collective."""
    with swept.restoring():
        request.warn_if_unresolved(F.V)
        before = MatrixBackend.factorizations
        run = _SweepRun(F, swept, request, job)
        found = [request.label(estimate, job) for estimate in run.finish()]
        in_group = F.V.comm.allreduce(MatrixBackend.factorizations - before, op=max)
        factorizations = job.comms.across.allreduce(in_group)
    run.issue_warnings()
    return Sweep(
        name=swept.name,
        parameters=swept.given,
        solves=run.solves,
        factorizations=factorizations,
        seed=job.seed,
        settings=request.settings,
        estimates=[found[index] for index in swept.order],
    )


class _Point(NamedTuple):
    """The results at one computed value. A checkpoint stores the fields in this order.

    Attributes
    ----------
    solves : int
        The PDE solves of all attempts at the estimate, and of the snapshots.
    model : int
        The operator's `model_checksum`.
    warnings : list of str
        The messages that are held back until the sweep is done.
    snapshots : list of array
        The data for the interpolation weights. It is empty unless the sweep interpolates.
    """

    estimate: Estimate
    solves: int
    model: int
    warnings: list[str]
    snapshots: list[Array]


class _SweepRun:
    """The state of a sweep under way. The constructor and `finish` are collective."""

    def __init__(self, F: Operator, swept: SweptParameter, request: Request, job: Job) -> None:
        self._F, self._swept, self._request, self._job = F, swept, request, job
        self._node_request = request.tightened(NODE_TIGHTENING)
        self._values_job = job.part("values")
        self._coefficients = self._coefficients_if_interpolating(self._claim_problem())
        self._interpolates = self._coefficients is not None
        self._points: dict[int, _Point] = {}  # By the index of the value.
        self._budget: NodeBudget | None = None
        self.solves = 0
        if state := self._values_job.load():
            self._restore(state)

    def _claim_problem(self) -> Plan:
        """Check that the groups and the checkpoint are for this problem, and return its plan."""
        values, job = self._swept.values, self._job
        checksum = f"{len(values)} with checksum {zlib.crc32(values.tobytes())}"
        inner = math.ceil(_INNER_SHARE * (len(values) - 1))
        indices = [inner, 0] if job.saves or job.groups > 1 else [0]
        for index in indices:
            self._swept.assign(index)
            with resolution_checks(False):
                discrete = self._request.discretize(self._F, job)
            self._request.claim(discrete, job.part("within") if index else job, values=checksum)
        return discrete.plan

    def _coefficients_if_interpolating(self, plan: Plan) -> Array | None:
        """Return the table of nonlinear coefficients, or None if every value must be computed."""
        request, swept = self._request, self._swept
        if request.function or any(link.opaque for link in plan.leaves()):
            return None  # A user's code may depend on the parameter in any manner.
        if not depends_on(plan.sources, swept.constant):
            raise InputError(
                "F does not depend on the parameter. Build F with that very Constant, and not with "
                "its value or with a Function that was computed from it."
            )
        if not request.options.adaptive or request.options.method == "exact" or request.smooth:
            return None
        if swept.places is None or len(swept.values) <= 2 * LEAST_NODES:
            return None
        return swept.tabulate_coefficients(plan.sources)

    def finish(self) -> list[Estimate]:
        """Return the estimate at each distinct value, computed or interpolated."""
        places, count = self._swept.places, len(self._swept.values)
        if places is None or self._coefficients is None:
            self._compute(list(range(count)), count)
            return [self._points[index].estimate for index in range(count)]
        if self._budget is None:
            self._run_pilot()
        self._compute(first_nodes(places), count)
        while True:
            nodes = {
                index: (point.model, Node(places[index], point.estimate, point.snapshots))
                for index, point in self._points.items()
            }
            sampler = GreedySampler(places, self._coefficients, nodes, self._request.options)
            if not sampler.unconverged:
                return sampler.estimates()
            more = self._job.groups * max(len(nodes) // _NODES_PER_NEW_NODE, 1)
            self._compute(sampler.worst(more), len(nodes) + sampler.unconverged)

    def _run_pilot(self) -> None:
        """Compute the first value at the user's tolerance, and set the budget from its cost."""
        pilot = self._compute_one(0, self._values_job.part("first"))[0]
        self._budget = NodeBudget.from_pilot(pilot.estimate, len(self._swept.values), self._request)
        if self._node_request.options.met_by(pilot.estimate):
            self._points[0] = pilot
        self.solves += pilot.solves
        self._save()

    def _compute(self, indices: list[int], total: int) -> None:
        """Compute the values with these indices, unless they are done, and save after each batch.

        Each group of an ensemble takes a value of its own. With more groups than values, they share
        the probes of each value instead. `total` is the length of the progress bar.
        """
        job, groups = self._values_job, self._job.groups
        missing = [index for index in indices if index not in self._points]
        width = groups if groups <= len(self._swept.values) else 1
        for start in range(0, len(missing), width):
            batch = missing[start : start + width]
            if width > 1:
                found = job.map(lambda index: self._compute_one(index, job.alone()), batch)
            else:
                found = [self._compute_one(batch[0], job)]
            points, budgets = zip(*found, strict=True)
            self._budget = min(budgets)
            self._points.update(zip(batch, points, strict=True))
            self.solves += sum(point.solves for point in points)
            self._save()
            self._job.show(len(self._points), total)

    def _compute_one(self, index: int, job: Job) -> tuple[_Point, NodeBudget]:
        """Return the results at one value, and the budget for later nodes."""
        job, parameter = job.part(f"value {index}").silent(), self._swept.constant
        if self._interpolates:
            # Each node has its own seed, so the errors are independent and their variances add.
            job.seed = zlib.crc32(f"{job.seed} {index}".encode())
        self._swept.assign(index)
        budget = self._budget or NodeBudget()
        tightest = self._node_request if self._interpolates else self._request
        responses: list[Array] = []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", TraceWarning)
            try:
                discrete = tightest.discretize(self._F, job)
                estimate, solves, budget = budget.estimate(self._request, discrete, job)
                if self._interpolates:
                    responses, snapshot_solves = snapshots(discrete.plan, parameter)
                    solves += snapshot_solves
            except TraceError as error:
                prepend(f"At {self.describe(index)}: ", error)
                raise
        held_back = []
        for item in caught:
            if isinstance(item.message, TraceWarning):
                held_back.append(item.message.marked)
            else:
                warnings.warn_explicit(item.message, item.category, item.filename, item.lineno)
        model = model_checksum(discrete.plan, parameter)
        return _Point(estimate, solves, model, held_back, responses), budget

    def describe(self, index: int) -> str:
        """Return a value as text for a message, such as "ω = 1.5"."""
        return f"{self._swept.name} = {label(self._swept.values[index])}"

    def issue_warnings(self) -> None:
        """Issue each kind of warning once. Messages of one kind differ only in their numbers."""
        kinds: dict[str, list[tuple[int, str]]] = {}
        for index, point in sorted(self._points.items()):
            for text in dict.fromkeys(point.warnings):
                kinds.setdefault(re.sub(r"[-+\d.e]*\d", "", text), []).append((index, text))
        for *others, (last, text) in kinds.values():
            where = self.describe(last)
            if others:
                where += f", and at {len(others)} more from {self.describe(others[0][0])}"
            warn(f"At {where}: {text}")

    def _save(self) -> None:
        """Store the points as a JSON table, with all their snapshots end to end in one array."""
        if not self._values_job.saves:
            return
        rows = [
            [index, *point[:-1], [len(snapshot) for snapshot in point.snapshots]]
            for index, point in self._points.items()
        ]
        table = {
            "settings": self._request.settings,
            "solves": self.solves,
            "points": rows,
            _BUDGET_KEY: astuple(self._budget or NodeBudget()),
        }
        arrays = [snapshot for point in self._points.values() for snapshot in point.snapshots]
        state = {
            "table": json_to_array(encode(table)),
            _SNAPSHOTS_KEY: np.concatenate([[], *arrays]),
        }
        self._values_job.save(state, final=True)

    def _restore(self, state: State) -> None:
        """Restore the stored points. If the options differ, keep those that meet the new ones."""
        table = decode(json_from_array(state["table"]), {"Estimate": Estimate})
        options, unread = self._request.options, state[_SNAPSHOTS_KEY]
        same_options = table["settings"] == self._request.settings
        self.solves = table["solves"]
        if same_options:
            self._budget = NodeBudget(*table[_BUDGET_KEY])
        elif not options.adaptive or table["settings"]["method"] != options.method:
            return
        required = self._node_request.options if self._interpolates else options
        for index, estimate, solves, model, messages, sizes in table["points"]:
            *responses, unread = np.split(unread, np.cumsum(sizes, dtype=int))
            if not same_options:
                estimate = replace(estimate, confidence=options.confidence, converged=True)
                if bool(responses) != self._interpolates or not required.met_by(estimate):
                    continue
            self._points[index] = _Point(estimate, solves, model, messages, responses)
