"""Compute the trace at values of a parameter, and keep the results in memory and in a checkpoint.

A sweep and an integral each choose their values, and leave the rest to a `NodeStore`.
"""

from __future__ import annotations

import re
import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import astuple, replace
from typing import Any, Generic, NamedTuple

import firedrake as fd
import numpy as np

from fem_trace.analysis.request import Request
from fem_trace.analysis.sweep.nodes import NODE_TIGHTENING, NodeBudget, snapshots
from fem_trace.analysis.sweep.parameter import Key, Parameter
from fem_trace.core.errors import TraceError, TraceWarning, prepend, warn
from fem_trace.core.estimate import Estimate
from fem_trace.core.protocols import State
from fem_trace.core.quasimatrix import Array
from fem_trace.core.resolution import resolution_checks
from fem_trace.core.storage import decode, encode
from fem_trace.operators.base import Operator
from fem_trace.plans.plan import Plan
from fem_trace.runtime.checkpoint import json_from_array, json_to_array
from fem_trace.runtime.job import Job
from fem_trace.solvers.backends import MatrixBackend

# Two operators may well agree at the first value, such as zero. So a checkpoint also identifies its
# operator this far along the values. At the golden section, a round value is unlikely.
INNER_SHARE = 0.382
# The keys in a checkpoint of the `NodeBudget` and of the snapshots. Old files need these names.
_BUDGET_KEY, _SNAPSHOTS_KEY = "effort", "witnesses"


def claim_problem(
    F: Operator,
    parameter: Parameter[Key],
    keys: tuple[Key, Key],
    request: Request,
    job: Job,
    **settings: Any,
) -> Plan:
    """Check at two values that the groups and the checkpoint are for this problem. Collective.

    The result is the plan at the first of the values. `settings` are as in `Request.claim`.
    """
    first, inner = keys
    for key in [inner, first] if job.saves or job.groups > 1 else [first]:
        parameter.assign(key)
        with resolution_checks(False):
            discrete = request.discretize(F, job)
        request.claim(discrete, job if key == first else job.part("within"), **settings)
    return discrete.plan


def factorizations_of(F: Operator, job: Job) -> Callable[[], int]:
    """Return a collective function that counts the factorizations of all groups from now on."""
    before = MatrixBackend.factorizations

    def count() -> int:
        in_group = F.V.comm.allreduce(MatrixBackend.factorizations - before, op=max)
        return job.comms.across.allreduce(in_group)

    return count


class Point(NamedTuple):
    """The results at one computed value. A checkpoint stores the fields in this order.

    Attributes
    ----------
    solves : int
        The PDE solves of all attempts at the estimate, and of the snapshots.
    model : JSON data
        What identifies the operator apart from the parameter, such as its `model_checksum`.
    warnings : list of str
        The messages that are held back until the run is done.
    snapshots : list of array
        The data for the interpolation weights. It is empty unless the run interpolates.
    """

    estimate: Estimate
    solves: int
    model: Any
    warnings: list[str]
    snapshots: list[Array]


class NodeStore(Generic[Key]):
    """The traces at some values of a parameter. The constructor and the methods are collective.

    Parameters
    ----------
    identify : callable
        It gives the `model` of a point, from the plan and the parameter's Constant.
    interpolates : bool
        Whether the values are nodes of an interpolant, which need snapshots and small errors.

    Attributes
    ----------
    request : Request
        What the next values must meet. An integral changes its tolerance as it goes.
    points : dict
        The `Point` for the key of each value that is done, in this call or in its checkpoint.
    solves : int
        The PDE solves so far.
    """

    def __init__(
        self,
        F: Operator,
        parameter: Parameter[Key],
        request: Request,
        job: Job,
        identify: Callable[[Plan, fd.Constant], Any],
        interpolates: bool,
    ) -> None:
        self._F, self._job, self.request = F, job, request
        self._parameter: Parameter[Key] = parameter
        self._identify, self._interpolates = identify, interpolates
        self._settings, self._values_job = request.settings, job.part("values")
        self.points: dict[Key, Point] = {}
        self._budget: NodeBudget | None = None
        self.solves = 0
        if state := self._values_job.load():
            self._restore(state)

    @property
    def _tight(self) -> Request:
        """The request that a node of an interpolant meets if that is cheap."""
        return self.request.tightened(NODE_TIGHTENING)

    def run_pilot(self, key: Key, values: int) -> None:
        """Set the nodes' budget, unless it is set, from the cost of one of this many `values`."""
        if self._budget is not None:
            return
        pilot = self._compute_one(key, self._values_job.part("first"))[0]
        self._budget = NodeBudget.from_pilot(pilot.estimate, values, self.request)
        if self._tight.options.met_by(pilot.estimate):
            self.points[key] = pilot
        self.solves += pilot.solves
        self._save()

    @contextmanager
    def keeping_budget(self) -> Iterator[None]:
        """Let no value that is computed within the block shrink the budget of later ones."""
        budget = self._budget
        yield
        if budget != self._budget:
            self._budget = budget
            self._save()

    def compute(
        self, keys: Iterable[Key], total: int, shares_probes: bool, again: bool = False
    ) -> None:
        """Compute the values that are not done, or all `again`, and save after each batch.

        Each group of an ensemble takes a value of its own, unless it `shares_probes` of each value
        with the others. `total` is the length of the progress bar.
        """
        job, width = self._values_job, 1 if shares_probes else self._job.groups
        missing = [key for key in keys if again or key not in self.points]
        for start in range(0, len(missing), width):
            batch = missing[start : start + width]
            if width > 1:
                found = job.map(lambda key: self._compute_one(key, job.alone()), batch)
            else:
                found = [self._compute_one(batch[0], job)]
            points, budgets = zip(*found, strict=True)
            self._budget = min(budgets)
            self.points.update(zip(batch, points, strict=True))
            self.solves += sum(point.solves for point in points)
            self._save()
            self._job.show(len(self.points), total)

    def _compute_one(self, key: Key, job: Job) -> tuple[Point, NodeBudget]:
        """Return the results at one value, and the budget for later nodes."""
        job, parameter = job.part(f"value {key}").silent(), self._parameter.constant
        if self._interpolates:
            # Each node has its own seed, so the errors are independent and their variances add.
            job.seed = zlib.crc32(f"{job.seed} {key}".encode())
        self._parameter.assign(key)
        budget = self._budget or NodeBudget()
        tightest = self._tight if self._interpolates else self.request
        responses: list[Array] = []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", TraceWarning)
            try:
                discrete = tightest.discretize(self._F, job)
                estimate, solves, budget = budget.estimate(self.request, discrete, job)
                if self._interpolates:
                    responses, snapshot_solves = snapshots(discrete.plan, parameter)
                    solves += snapshot_solves
            except TraceError as error:
                prepend(f"At {self._parameter.describe(key)}: ", error)
                raise
        held_back = []
        for item in caught:
            if isinstance(item.message, TraceWarning):
                held_back.append(item.message.marked)
            else:
                warnings.warn_explicit(item.message, item.category, item.filename, item.lineno)
        model = self._identify(discrete.plan, parameter)
        return Point(estimate, solves, model, held_back, responses), budget

    def issue_warnings(self, keys: Iterable[Key]) -> None:
        """Issue the warnings of some values. Those that differ only in numbers are issued once."""
        kinds: dict[str, list[tuple[Key, str]]] = {}
        for key in sorted(keys):
            for text in dict.fromkeys(self.points[key].warnings):
                kinds.setdefault(re.sub(r"[-+\d.e]*\d", "", text), []).append((key, text))
        for *others, (last, text) in kinds.values():
            where = self._parameter.describe(last)
            if others:
                where += (
                    f", and at {len(others)} more from {self._parameter.describe(others[0][0])}"
                )
            warn(f"At {where}: {text}")

    def _save(self) -> None:
        """Store the points as a JSON table, with all their snapshots end to end in one array."""
        if not self._values_job.saves:
            return
        rows: list[Any] = []
        arrays: list[Array] = []
        for key in self.points:
            point: Point = self.points[key]
            rows.append([key, *point[:-1], [len(snapshot) for snapshot in point.snapshots]])
            arrays += point.snapshots
        table = {
            "settings": self._settings,
            "solves": self.solves,
            "points": rows,
            _BUDGET_KEY: astuple(self._budget or NodeBudget()),
        }
        state = {
            "table": json_to_array(encode(table)),
            _SNAPSHOTS_KEY: np.concatenate([[], *arrays]),
        }
        self._values_job.save(state, final=True)

    def _restore(self, state: State) -> None:
        """Restore the stored points. If the options differ, keep those that meet the new ones."""
        table = decode(json_from_array(state["table"]), {"Estimate": Estimate})
        options, unread = self.request.options, state[_SNAPSHOTS_KEY]
        same_options = table["settings"] == self._settings
        self.solves = table["solves"]
        if same_options:
            self._budget = NodeBudget(*table[_BUDGET_KEY])
        elif not options.adaptive or table["settings"]["method"] != options.method:
            return
        required = self._tight.options if self._interpolates else options
        for key, estimate, solves, model, messages, sizes in table["points"]:
            *responses, unread = np.split(unread, np.cumsum(sizes, dtype=int))
            if not same_options:
                estimate = replace(estimate, confidence=options.confidence, converged=True)
                if bool(responses) != self._interpolates or not required.met_by(estimate):
                    continue
            self.points[key] = Point(estimate, solves, model, messages, responses)
