"""Forward-mode and second derivatives of the marginal likelihood, against SciPy's expm and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_full_precision
from reference import Joint, generator, indicator, solve

import mjp_jax as mjp
from mjp_jax._numerics import exponential

pytestmark = pytest.mark.usefixtures("float64")


def differences(function, point, step=1e-3):
    """Central differences of the fourth order, with the new axis last."""
    weights = {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12}
    along = lambda unit: sum(w * function(point + k * step * unit) for k, w in weights.items()) / step  # noqa: E731
    return np.stack([along(unit) for unit in np.eye(len(point))], -1)


def second_differences(function, point):
    return differences(lambda at: differences(function, at), point)


def zeros_and_leaks():
    """At 0: two rates that the only other route needs in turn, a first probability, an intensity, a seen jump."""

    def parts(p, xp):
        rates = xp.array([[0, p[0], 0.5, 0.1], [0, 0, p[1], p[4]], [0, 0, 0, 0.3], [0, 0, 0, 0]])
        return rates, xp.array([1 - p[2], p[2], 0, 0]), xp.array([1.0, p[3], 2.0, 0.5])

    def ours(p):
        rates, first, intensity = parts(p, jnp)
        evidence = [mjp.InSet([1.0, 2.0], [[0, 1], [1, 2]]), mjp.Events([0.5], intensity), mjp.Entered([4.0], [3])]
        return mjp.marginal_log_likelihood(mjp.MJP(rates, first), evidence, 4.0)

    def exact(p):
        rates, first, intensity = parts(p, np)
        factors = [(0.5, intensity), (1, indicator([0, 1], 4)), (2, indicator([1, 2], 4))]
        matrix = generator(rates) - np.diag(intensity)
        return solve(first, matrix, [*factors, (4, rates * indicator([3], 4))], 4).log_likelihood

    return ours, exact


def zero_rates_in_turn():
    """The two jumps may fall in different gaps, where each gap's matrix has only a first derivative."""

    def rates(p, xp):
        return xp.array([[0, p[0], 0.5], [0, 0, p[1]], [0.2, 0, 0]])

    def ours(p):
        evidence = mjp.InSet([1.0, 2.0], [[0, 1], [2]])
        return mjp.marginal_log_likelihood(mjp.MJP(rates(p, jnp), 0), evidence, 2.0)

    factors = [(1, indicator([0, 1], 3)), (2, indicator([2], 3))]
    return ours, lambda p: solve([1, 0, 0], generator(rates(p, np)), factors, 2).log_likelihood


def cohort():
    """Ten states, which are multiplied as matrices, and a covariate."""
    base = np.random.default_rng(0).uniform(0.1, 1, (10, 10)) * (1 - np.eye(10))
    times, states, who = np.array([0.3, 1.0, 0.2, 0.5]), np.array([3, 7, 1, 1]), np.array([0, 0, 1, 1])

    def rates(p, xp):
        return xp.exp(p[0]) * np.triu(base) + xp.exp(p[1]) * np.tril(base)

    def ours(p):
        steps = mjp.Piecewise([0.0, 0.0], jnp.exp(p[2] * np.arange(2)), subjects=[0, 1])
        visits = mjp.Cohort([0, 1], mjp.Exact(times, states, subjects=who))
        return mjp.marginal_log_likelihood(mjp.MJP(rates(p, jnp), 0, modulation=steps), visits, 1.0)

    def exact(p):
        def one(subject):
            factors = [
                (t, indicator([s], 10)) for t, s in zip(times[who == subject], states[who == subject], strict=True)
            ]
            return solve(indicator([0], 10), generator(rates(p, np) * np.exp(p[2] * subject)), factors, 1)

        return one(0).log_likelihood + one(1).log_likelihood

    return ours, exact


def network():
    """Two hidden nodes, and a child that is seen throughout."""
    flip, joint = 1 - np.eye(2), Joint(X=2, Y=2)

    def ours(p):
        x, y, z = jnp.exp(p)
        nodes = {
            "X": mjp.MJP(x * flip, 0),
            "Y": mjp.MJP(jnp.stack([flip, y * flip]), 0),
            "Z": mjp.MJP(jnp.stack([flip, z * flip]), 0),
        }
        evidence = {"X": mjp.Exact([2.0], [1]), "Z": mjp.ObservedPath([0, 0.4, 1.1], [0, 1, 0])}
        return mjp.marginal_log_likelihood(mjp.CTBN(nodes, {"Y": ["X"], "Z": ["Y"]}), evidence, 2.0)

    def exact(p):
        x, y, z = np.exp(p)
        moves = joint.moves("X", lambda state, to: x) + joint.moves("Y", lambda state, to: y ** state["X"])
        seen = joint.values(lambda state: z ** state["Y"])
        factors = [(0.4, seen), (1.1, seen), (2, joint.marginal("X")[:, 1])]
        return solve(indicator([0], 4), generator(moves) - np.diag(seen), factors, 2).log_likelihood

    return ours, exact


MODES = {
    "hessian": lambda f: jax.jit(jax.hessian(f)),
    "eager": jax.hessian,
    "reverse twice": lambda f: jax.jit(jax.jacrev(jax.jacrev(f))),
    "forward twice": lambda f: jax.jit(jax.jacfwd(jax.jacfwd(f))),
    "reverse of forward": lambda f: jax.jacrev(jax.jacfwd(f)),
}
POINTS = {
    zeros_and_leaks: np.zeros(5),
    zero_rates_in_turn: np.zeros(2),
    cohort: np.array([0.2, -0.5, 0.4]),
    network: np.array([0.3, 1.0, 1.5]),
}
DEFAULT = [(zeros_and_leaks, "hessian")]
LONGER = [
    *((zero_rates_in_turn, mode) for mode in MODES),
    (zeros_and_leaks, "reverse twice"),
    (cohort, "hessian"),
    (network, "hessian"),
]


@pytest.mark.parametrize(("case", "mode"), DEFAULT + [pytest.param(*each, marks=pytest.mark.ci) for each in LONGER])
def test_second_derivatives(case, mode):
    (ours, exact), point = case(), POINTS[case]
    np.testing.assert_allclose(MODES[mode](ours)(point), second_differences(exact, point), rtol=1e-5, atol=1e-7)


def test_forward_mode():
    (ours, exact), point = zero_rates_in_turn(), np.array([0.4, 0.0])
    value, slope = jax.jvp(ours, (point,), (np.array([1.0, 2.0]),))
    assert (value, slope) == pytest.approx((exact(point), differences(exact, point) @ [1, 2]), rel=1e-8)


@pytest.mark.ci
@pytest.mark.parametrize(("bits", "fast", "within"), [(32, 1e15, 1e-4), (64, 1e15, 1e-9)])
def test_stiff_rates(bits, fast, within):
    """Through a state that is left at once, the last one is reached by time 2 with chance 1 - exp(-2 rate)."""

    def ours(log_rates):
        rates = jnp.zeros((3, 3)).at[[0, 1], [1, 2]].set(jnp.exp(log_rates))
        return mjp.marginal_log_likelihood(mjp.MJP(rates, 0), mjp.Exact([2.0], [2]), 2.0)

    slope = 1.4 / np.expm1(1.4)
    with jax.enable_x64(bits == 64):
        point = np.log([0.7, fast])
        np.testing.assert_allclose(jax.jit(jax.jacfwd(ours))(point), [slope, 0], atol=within)
        expected = [[slope - slope**2 * np.exp(1.4), 0], [0, 0]]
        np.testing.assert_allclose(jax.jit(jax.hessian(ours))(point), expected, atol=within)


@pytest.mark.ci
def test_states_out_of_reach_that_would_fit_far_better_leave_the_gradient_alone():
    """The first state is never left, and each of 20,000 observations has log likelihood -slope there."""
    rates, times = np.zeros((3, 3)), np.arange(1.0, 20_001)
    rates[1:, 0] = 0.01

    def ours(slope):
        evidence = mjp.Noisy(times, np.ones(len(times)), lambda value, state: -slope * value * (state == 0))
        return mjp.marginal_log_likelihood(mjp.MJP(slope * rates, 0), evidence, times[-1])

    with jax.enable_x64(False):
        assert jax.jit(jax.grad(ours))(2.0) == pytest.approx(-len(times))


@pytest.mark.parametrize("transposed", [False, True])
def test_the_products_inside_the_primitive_have_full_precision(transposed):
    assert_full_precision(
        lambda *given: exponential._derivative(*given, transposed=transposed), *np.zeros((3, 10, 10, 1))
    )


def swapping_and_leaking(logs):
    up, down, leak = jnp.exp(logs)
    model = mjp.MJP([[0, up, 0], [down, 0, leak], [0, 0, 0]], 0)
    return mjp.marginal_log_likelihood(model, mjp.Exact([1.0], [1]), 1.0)


def in_closed_form(logs):
    up, down, leak = jnp.exp(logs)
    total = up + down + leak
    root = jnp.sqrt(total**2 - 4 * up * leak)
    return jnp.log(up / root) - 2 * up * leak / (total + root)


@pytest.mark.parametrize(
    "derivative",
    [
        jax.grad,
        jax.jacfwd,
        pytest.param(jax.hessian, marks=pytest.mark.ci),
        pytest.param(lambda function: jax.jacrev(jax.grad(function)), marks=pytest.mark.ci),
    ],
)
def test_derivatives_are_right_however_fast_two_states_swap(derivative):
    computed = jax.jit(derivative(swapping_and_leaking))
    for speed in [1e2, 1e3, 1e5, 1e7, 1e9, 1e15]:
        logs = np.log([speed, 2 * speed, 1.0])
        found = computed(logs)
        with jax.enable_x64(True):
            np.testing.assert_allclose(found, derivative(in_closed_form)(logs), atol=1e-3)


@pytest.mark.ci
def test_the_gradient_is_right_with_several_scales_of_rates():
    """Against differences of the value in float64, which is accurate at any stiffness."""
    random, links = np.random.default_rng(0), 1 - np.eye(6)
    evidence = [mjp.Exact([0.3, 1.0, 1.5], [1, 4, 2]), mjp.Events([0.7], np.arange(1.0, 7))]

    def value(logs):
        return mjp.marginal_log_likelihood(mjp.MJP(jnp.exp(logs) * links, 0), evidence, 2.0)

    gradient, exact = jax.jit(jax.grad(value)), jax.jit(value)
    block = np.arange(6) // 2
    for fast, middle in [(1e8, 1), (1e9, 1e4), (1e6, 1e6)]:
        scales = np.where(block[:, None] == block, fast, np.where(block[:, None] + block == 1, middle, 1))
        logs = np.log(scales) + random.normal(size=(6, 6))
        found = gradient(logs)
        with jax.enable_x64(True):
            steps = 1e-4 * np.eye(36).reshape(36, 6, 6)
            expected = [(exact(logs + step) - exact(logs - step)) / 2e-4 for step in steps]
        np.testing.assert_allclose(np.ravel(found), expected, atol=2e-3)
