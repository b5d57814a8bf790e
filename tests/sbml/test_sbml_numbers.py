"""Numbers are read whole or refused, and laws are right at counts where plain floats would leave their range."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sbml_text import document, parameter, read, rule, species, write

import mjp_jax as mjp
from mjp_jax._cli.main import main

WHOLE = {
    "<cn> +.5E+1 </cn>": 5,
    '<cn type="integer">2.0</cn>': 2,
    '<cn type="integer" base="10">010</cn>': 10,
    '<cn type="e-notation">1.5<sep/>+03</cn>': 1500,
    '<cn type="rational">3<sep/>4</cn>': 0.75,
    "<cn>1<!-- -->5</cn>": 15,
}
CUT_SHORT = [
    *(f"<cn>{text}</cn>" for text in ("1,5", "1 000", "0x10", "1.5.2", "2d3", "1<sep/>2", "1<b/>3", "1e-400", "1_0")),
    *(f'<cn type="integer">{text}</cn>' for text in ("2.5", "1e3")),
    *(f'<cn type="rational">{text}</cn>' for text in ("1.5<sep/>2", "1/2", "1<sep/>2<sep/>3")),
    *(f'<cn type="e-notation">{text}</cn>' for text in ("1<sep/>2.5", "1,5<sep/>2", "1<sep/>-400")),
    '<cn type="integer" base="16">10</cn>',
]


@pytest.mark.parametrize("number", WHOLE)
def test_a_number_is_read_whole(number, tmp_path):
    assert read(tmp_path, number).evaluate("decay", [1]) == WHOLE[number]


@pytest.mark.parametrize("number", CUT_SHORT)
def test_a_number_that_would_be_cut_short_is_refused(number, tmp_path):
    with pytest.raises(ValueError, match=r"line \d+: .*number"):
        read(tmp_path, number)


def hill(x, k, h, size):
    return 10 / (1 + (k * size / x) ** h)


# The law, its parameters K, h and Omega, and the rate in float64.
LAWS = {
    "molar": ("10 * (X/Omega)^h / (K^h + (X/Omega)^h)", (4e-10, 4, 6.022e11), hill),
    "beyond float32": ("10 * (X/Omega)^h / (K^h + (X/Omega)^h)", (4e-10, 7.5, 6.022e11), hill),
    "overflow": ("10 * X^h / (K^h + X^h)", (300, 15, 1), hill),
    "repression": ("10 * K^h / (K^h + X^h)", (6000, 10, 1), lambda *each: 10 - hill(*each)),
    "written out": (
        "10 * X*X*X*X / Omega^4 / (K*K*K*K + (X/Omega)*(X/Omega)*(X/Omega)*(X/Omega))",
        (4e-10, 4, 6.022e11),
        hill,
    ),
    "root": ("root(h, (X/Omega)^h) / K", (4e-10, 5, 6.022e11), lambda x, k, h, size: x / size / k),
    "logarithm": ("-ln(min((X/Omega)^h, K))", (1, 5, 6.022e11), lambda x, k, h, size: -h * np.log(x / size)),
    "exponentials": (
        "exp(X / Omega) / (exp(K) + exp(X / Omega))",
        (100, 1, 3),
        lambda x, k, h, size: np.exp(-np.logaddexp(0, k - x / size)),
    ),
    "comparison": (
        "piecewise(2, (X/Omega)^h > K^h, 1)",
        (4e-10, 6, 6.022e11),
        lambda x, k, h, size: 1.0 + (x / size > k),
    ),
}


@pytest.mark.parametrize("name", LAWS)
def test_a_law_is_right_at_all_counts(name, tmp_path):
    law, (k, h, size), exact = LAWS[name]
    parameters = [parameter("K", k), parameter("h", h), parameter("Omega", size)]
    sbml = read(tmp_path, law, Parameters=parameters, Species=[species("X", 1000)])
    counts = np.array([1, 20, 150, 240, 330, 1000, 7200, 9000, 10**5], np.int32)
    expected = exact(counts.astype(float), k, h, size)

    def rates(log_k, counts):
        return jax.vmap(sbml.model({"K": k * jnp.exp(log_k)}).propensities)(counts[:, None])[:, 0]

    np.testing.assert_allclose(sbml.evaluate("decay", counts[:, None]), expected, 1e-9, 1e-12)
    fixed = jax.jit(jax.vmap(sbml.model().propensities))(counts[:, None])[:, 0]
    estimated, slopes = jax.jit(lambda counts: jax.jvp(lambda log: rates(log, counts), (0.0,), (1.0,)))(counts)
    np.testing.assert_allclose([fixed, estimated], [expected] * 2, 2e-4, 1e-9)
    steps = [exact(counts.astype(float), k * np.exp(step), h, size) for step in (1e-6, -1e-6)]
    np.testing.assert_allclose(slopes, (steps[0] - steps[1]) / 2e-6, 2e-3, 1e-3)


def test_a_law_that_is_in_range_only_at_the_start_is_simulated_rightly(tmp_path):
    """X falls from 1,000, and the chance that 150 are left is that of a sum of exponential waits."""
    law, (k, h, size), _ = LAWS["molar"]
    parameters = [parameter("K", k), parameter("h", h), parameter("Omega", size)]
    model = read(tmp_path, law, Parameters=parameters, Species=[species("X", 1000)]).model()
    waits = 1 / hill(np.arange(101.0, 1001), k, h, size)
    path = mjp.simulate(jax.random.key(0), model, 2 * waits.sum())
    assert abs(path.times[900] - waits.sum()) < 5 * np.sqrt((waits**2).sum())


def test_an_estimate_that_moves_out_of_range_gives_nan(tmp_path):
    parameters = [parameter("K", 1), parameter("Omega", 1)]
    sbml = read(tmp_path, "(X/Omega)^4 / (K^4 + (X/Omega)^4)", Parameters=parameters)
    rate = jax.jit(lambda k, size: sbml.model({"K": k, "Omega": size}).propensities(jnp.array([150]))[0])
    assert rate(150.0, 1.0) == 0.5
    assert np.isnan(rate(4e-10, 6e11))


@pytest.mark.ci
def test_a_long_chain_of_rules_is_simulated(tmp_path):
    names = [f"p{index}" for index in range(3000)]
    rules = [rule(name, f"abs({before})") for name, before in zip(names, ["k * X", *names], strict=False)]
    parameters = [parameter("k", 0.5), *(parameter(name, constant=False) for name in names)]
    path = write(tmp_path, document(names[-1], Parameters=parameters, Rules=rules))
    assert main(["sbml", "simulate", str(path), "--until", "1", "--runs", "2", "--out", str(tmp_path)]) == 0
    runs = np.genfromtxt(tmp_path / "runs.csv", delimiter=",", names=True)
    assert (runs["p2999"] == 0.5 * runs["X"]).all()


def test_a_chain_of_rules_has_a_limit(tmp_path):
    names = [f"p{index}" for index in range(500)]
    deep = "cos(" * 9 + "{}" + ")" * 9
    rules = [rule(name, deep.format(before)) for name, before in zip(names, ["X", *names], strict=False)]
    with pytest.raises(ValueError, match=r"'decay'.*limit of 4,000 operations"):
        read(tmp_path, names[-1], Parameters=[parameter(name, constant=False) for name in names], Rules=rules)
