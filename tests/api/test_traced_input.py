"""What would be refused outside a trace is a fault under one, and what would not has the same answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY
from jump_cases import reported

import mjp_jax as mjp
from mjp_jax._build.bind import bind
from mjp_jax._build.layout import make_layout
from mjp_jax._engines.status import Fault, decode

RATES = np.array([[0, 2.0], [0.5, 0]])
FLIP, UP = mjp.MJP(RATES, 0), [(0, 1)]


def births(first=(1,), changes=((1,),)):
    return mjp.ReactionNetwork(changes, lambda counts: jnp.ones(1), first)


def faults(make, values):
    def fault(value):
        return bind(make_layout(*make(value), 0, 3), joint=True).fault

    return [decode(int(word))[0] for word in jax.jit(jax.vmap(fault))(np.array(values))]


@pytest.mark.ci
@pytest.mark.parametrize(
    ("make", "also_bad"),
    [
        (lambda x: (FLIP, mjp.Exact([1], [x])), [-1, 2]),
        (lambda x: (births(), mjp.Exact([1], [[x]])), [-1]),
        (lambda x: (FLIP, mjp.InSet([1], [[0, x]])), [-1, 2]),
        (lambda x: (births(), mjp.InSet([1], [[[2], [x]]])), [-1]),
        (lambda x: (FLIP, mjp.Entered([1], [x])), [-1, 2]),
        (lambda x: (FLIP, mjp.ObservedPath([0, 1], [0, x])), [-1, 2]),
        (lambda x: (FLIP, mjp.JumpCounts([0, 1], [x], UP)), [-1]),
    ],
)
def test_observed_states_and_counts_must_be_whole_and_in_range(make, also_bad):
    bad = [1.5, 0.5, np.nan, np.inf, 2.0**32, *also_bad]
    assert faults(make, [1, *bad]) == [Fault.NONE] + [Fault.BAD_EVIDENCE] * len(bad)


@pytest.mark.ci
@pytest.mark.parametrize(
    "make",
    [
        lambda x: (mjp.MJP(RATES, x), None),
        lambda x: (births(first=[x]), None),
        lambda x: (births(changes=[[x]]), None),
        lambda x: (FLIP, mjp.Cohort(["a"], [], initial=[x])),
        lambda x: (births(), mjp.Cohort(["a"], [], initial=[[x]])),
    ],
)
def test_first_states_and_changes_must_be_whole(make):
    assert faults(make, [1, 1.5, np.nan]) == [Fault.NONE, Fault.NOT_WHOLE, Fault.NOT_WHOLE]


@pytest.mark.ci
@pytest.mark.parametrize(
    ("make", "bad"),
    [
        (lambda x: mjp.JumpCounts([0, 1], [x], UP, reported), np.nan),
        (lambda x: mjp.Entered([x], [1]), 0),
        (lambda x: mjp.ObservedPath([0, x, 2], [0, 1, 0]), 2.5),
        (lambda x: mjp.ObservedPath([0, 1], [0, 1], end=x), 0.5),
    ],
)
def test_missing_counts_and_times_out_of_order(make, bad):
    assert faults(lambda x: (FLIP, make(x)), [1, bad]) == [Fault.NONE, Fault.BAD_EVIDENCE]


def test_a_fractional_state_has_no_likelihood():
    likelihood = jax.vmap(lambda state: mjp.marginal_log_likelihood(FLIP, mjp.Exact([1], [state]), 3.0))
    whole, *others = jax.jit(likelihood)(np.array([1, 1.9, np.nan, -1]))
    assert whole == pytest.approx(np.log(0.8 * -np.expm1(-2.5)), abs=1e-5) and np.isnan(others).all()


def test_what_was_made_under_a_trace_is_refused_after_it():
    with pytest.raises(ValueError, match=r"element \[0\] is not a whole number"):
        mjp.sample(KEY, FLIP, jax.jit(lambda x: mjp.Exact([1], [x]))(0.5), 3.0)
    overlapping = jax.jit(lambda edges: mjp.JumpCounts(edges, [1, 1], UP))(np.array([[0, 2.0], [1, 3]]))
    with pytest.raises(ValueError, match=r"observation 1 .* is not valid; keep times in order"):
        mjp.sample(KEY, FLIP, overlapping, 3.0)


@pytest.mark.ci
@pytest.mark.filterwarnings("ignore::mjp_jax.ConvergenceWarning")
def test_a_first_state_that_is_a_parameter_is_not_rounded():
    def build(value):
        return mjp.MJP(RATES, value), mjp.Exact([1], [1])

    with pytest.raises(ValueError, match=r"first state.*must be whole numbers"):
        mjp.fit(KEY, build, 3.0, init=0.0, log_prior=lambda x: -(x**2), chains=2, draws=20, warmup=20)


def test_tied_times_are_refused_beside_traced_evidence():
    def likelihood(time):
        return mjp.marginal_log_likelihood(FLIP, [mjp.JumpTimes([1, 1], UP), mjp.Exact([time], [0])], 3.0)

    with pytest.raises(ValueError, match="tied at time 1,"):
        jax.jit(likelihood)(2.0)


@pytest.mark.ci
def test_a_traced_time_coincides_with_the_same_time_elsewhere():
    """Float32 rounds 1.3 down and 2.2 up. The only jumps are at those two, on an edge, a step and an end."""

    def likelihood(edges, down):
        model = mjp.MJP(RATES, 0, modulation=mjp.Piecewise([2.2], [3.0]))
        evidence = [mjp.JumpTimes([1.3], UP), mjp.JumpTimes(down, [(1, 0)], end=2.2), mjp.JumpCounts(edges, [1], UP)]
        return mjp.marginal_log_likelihood(model, evidence, 3.0)

    expected = np.log(2 * 0.5) - 2 * 1.3 - 0.5 * 0.9 - 6 * 0.8
    assert jax.jit(likelihood)(np.array([0, 1.3]), np.array([2.2])) == pytest.approx(expected, abs=1e-4)
