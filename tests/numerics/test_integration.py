import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial import Polynomial

from fem_trace.core.estimate import Estimate
from fem_trace.estimators.options import Options
from fem_trace.numerics.integration.gaps import Model, segments
from fem_trace.numerics.integration.given import Coefficients, Weight
from fem_trace.numerics.integration.greedy import greedy_integral
from fem_trace.numerics.integration.panels import ORDER, gauss_points
from fem_trace.numerics.rational.interpolation import Node


class Formula:
    """Nodes from a function that gives a trace and its snapshots, and one that gives a model."""

    groups = 1

    def __init__(self, function, model=lambda place: Model(0, 0)):
        self.function, self.model, self.done = function, model, {}

    def compute(self, places, options, again=False):
        for place in places:
            trace, *snapshots = self.function(place)
            self.done[place] = Node(place, Estimate(trace, 0.0, method="exact"), snapshots)

    def try_bound(self, place, options):
        self.compute([place], options)

    def nodes(self):
        places = sorted(self.done)
        return [self.done[place] for place in places], [self.model(place) for place in places]

    def integral(self, rtol, abrupt=False):
        given = Weight(None, 0, 1), Coefficients([], 0, 1)
        fit, obstacle = greedy_integral(self, *given, Options(rtol=rtol), abrupt)
        assert not obstacle and fit.estimate.error <= rtol * abs(fit.estimate.value)
        return fit.estimate


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.integers(0, ORDER - 1))
def test_the_rule_is_exact_for_a_polynomial_times_a_weight_with_steps(seed, degree):
    rng = np.random.default_rng(seed)
    steps = np.sort(np.r_[-1, 1, rng.uniform(-1, 1, 3), 0.3, 0.3 + 1e-5])
    heights = rng.normal(size=6) / np.diff(steps)
    weight = Weight(lambda x: heights[np.searchsorted(steps, x) - 1], -1, 1)
    edges, f = np.sort(np.r_[-1, 1, rng.uniform(-1, 1, 4)]), Polynomial(rng.normal(size=degree + 1))
    rule = weight.rule(edges[:-1], edges[1:])
    found = np.sum(rule.weights * f(gauss_points(edges[:-1], edges[1:])))
    error = rule.errors.sum() * np.abs(f.coef).sum()
    assert abs(found - heights @ np.diff(f.integ()(steps))) <= error + 1e-9 < 1e-5
    assert rule.masses.sum() == pytest.approx(np.abs(heights) @ np.diff(steps))


@settings(max_examples=5)
@given(st.integers(0, 10**6), st.integers(1, 3))
def test_lorentzians_keep_their_areas(seed, count):
    rng = np.random.default_rng(seed)
    poles = rng.uniform(0, 1, count + 9) + 1j * 10 ** np.r_[rng.uniform(-9, -2, count), [0] * 9]
    modes = rng.normal(size=(len(poles), 50))

    def at(place):
        peaks = (1 / (place - poles)).imag
        return peaks.sum(), peaks @ modes, ((1 / (place - poles)) @ modes).view(float)

    found = Formula(at).integral(1e-4)
    assert abs(found.value - np.angle((1 - poles) / -poles).sum()) <= found.error


def test_constants_divide_the_nodes_only_where_they_stop_being_equal():
    models = [Model("a", c) for c in (1, 2, 3, 4, 4, 5, 5, 6, 7)] + [Model("b", 8)]
    assert [len(part) for part in segments(models)] == [3, 2, 2, 2, 1]


def test_two_models_are_bridged_within_their_difference():
    modes = np.random.default_rng(0).normal(size=(2, 5, 50))

    def at(place):
        side = int(place > 0.37)
        return (1 + 1e-4 * side) / (1 + place), 1 / (place + np.arange(1, 6)) @ modes[side]

    source = Formula(at, lambda place: Model(place > 0.37, 0))
    found = source.integral(1e-6)
    assert abs(found.value - np.log(2) - 1e-4 * np.log(2 / 1.37)) <= found.error
    assert len(source.done) < 30


@pytest.mark.slow
def test_a_staircase_is_not_taken_for_narrow_poles():
    source = Formula(lambda place: (stair := 1 + np.floor(10 * place), stair * np.arange(50)))
    found = source.integral(1e-2, abrupt=True)
    assert abs(found.value - 5.5) <= found.error
