"""The chains against posteriors that are known by quadrature or in closed form."""

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import assert_mean
from scipy import stats
from study_tools import COLUMNS, histories, read_study

import mjp_jax as mjp
from mjp_jax._mcmc import independence as chains
from mjp_jax._studies.reports.identification import unidentified

pytestmark = pytest.mark.filterwarnings("error::mjp_jax.ConvergenceWarning")


@pytest.mark.ci
@pytest.mark.filterwarnings("ignore:not identified")
@pytest.mark.parametrize("most_tries", [32, 0], ids=["proposals", "trajectories"])
def test_a_small_panel(most_tries, monkeypatch):
    monkeypatch.setattr(chains, "_MOST_TRIES", most_tries)
    frame = histories("1112", "1221", "222", "1111", "112")
    prior = {"rate": "lognormal(-1,1)", "rate[2:1]": "gamma(2,3)"}
    fitted = mjp.fit_study(frame, **COLUMNS, transitions="1:2,2:1", prior=prior, chains=16, draws=200, warmup=60)
    assert ("Hamiltonian" in fitted.method) == (most_tries == 0)
    up, down = np.exp(np.mgrid[-8:4:300j, -8:4:300j])
    moved = -np.expm1(-up - down) / (up + down)
    density = (1 - up * moved) ** 6 * (up * moved) ** 3 * (down * moved) * (1 - down * moved) ** 3
    density *= stats.norm.pdf(np.log(up), -1) * stats.gamma.pdf(down, 2, scale=1 / 3) * down
    rates = fitted.to_arviz().posterior["rate"]
    assert_mean(rates, [np.average(each, weights=density) for each in (up, down)], 0.015)
    probability = fitted.predict_draws(1).probability.sel(start="1", end="2", horizon=1)
    assert_mean(probability, np.average(up * moved, weights=density), 0.005)


def test_priors_by_name():
    frame = histories("112", "121").assign(x=[0, 5, 10, 0, 0, 5], y=range(6))
    prior = [
        "RATE[1:2] = between(0.1, 0.4)",
        "rate=gamma(2,5)",
        "hazard_ratio[*][x]=lognormal(0.1,0.05)",
        "misclassification=beta(2,8)",
        "marker_mean[2]=normal(-3,2)",
        "initial_probability=dirichlet(3,1)",
    ]
    options = {"effect": "x=1:2", "misclassify": "1:2,2:1", "misclassify_first": True, "marker": "y", "prior": prior}
    study = read_study(frame, "1:2,2:1", **options)
    model, at = study.model, study.model.priors.moments()[0] + 0.3
    spread = np.log(4) / 2 / stats.norm.ppf(0.975)
    laws = {  # from an element of the position to the named quantity, and its prior
        0: (lambda position: model.rates(model.params(position))[0], stats.lognorm(spread, scale=0.2)),
        1: (lambda position: model.rates(model.params(position))[1], stats.gamma(2, scale=1 / 5)),
        2: (lambda position: np.exp(position[2] / model.covariates.scales[0]), stats.lognorm(0.05, scale=np.exp(0.1))),
        3: (lambda position: model.confusion(model.params(position))[0, 1], stats.beta(2, 8)),
        6: (lambda position: model.marker(model.params(position))[0][1], stats.norm(-3, 2)),
        9: (lambda position: model.initial(model.params(position))[0], stats.beta(3, 1)),
    }
    log_prior = jax.jit(lambda position: study.log_prior(model.params(position)))
    for place, (value, law) in laws.items():
        step = np.eye(len(at))[place]

        def log_density(position, value=value, law=law, step=step):
            return law.logpdf(value(position)) + np.log(abs(value(position + 1e-6 * step) - value(position)))

        assert log_prior(at + step) - log_prior(at) == pytest.approx(log_density(at + step) - log_density(at), abs=1e-3)


def test_what_the_data_leave_open_is_named():
    """Draws by importance sampling: only the sum of the first two rates is seen, and nobody makes the third jump."""
    study, random = read_study(histories("12"), "1:2,1:3,1:4,2:5"), np.random.default_rng(0)
    logs = random.normal(0, 2, (400_000, 4))
    total = np.exp(logs[:, :2]).sum(1)
    weights = stats.poisson.pmf(40, 40 * total) * np.exp(-20 * np.exp(logs[:, 2]))
    draws = logs[random.choice(len(logs), 2000, p=weights / weights.sum())]
    draws[:, 3] = random.normal(0.5, 0.3, 2000)
    found = unidentified(study.model, draws[None])
    assert list(found) == ["rate[1:2]", "rate[1:3]", "rate[1:4]"]
    assert "lower limit" in found["rate[1:4]"]


def simulated_markers(random, means):
    onset = np.where(random.random(200) < 0.3, -1, random.exponential(4, 200))
    ill = np.arange(6) > onset[:, None]
    frame = histories(*(ill + 1)).assign(y=random.normal(np.take(means, ill.astype(int)), 0.5).ravel())
    return frame.drop(columns="s")


@pytest.mark.ci
def test_a_marker_in_place_of_the_state_may_fall():
    frame = simulated_markers(np.random.default_rng(1), [3, 1.5])
    with pytest.warns(UserWarning, match="no row names a state"):
        summary = mjp.fit_study(frame, subject="id", time="t", marker="y", transitions="1:2").summary()
    truth = {"rate[1:2]": 0.25, "marker_mean[1]": 3, "marker_mean[2]": 1.5, "marker_sd[2]": 0.5}
    for name, value in (truth | {"initial_probability[2]": 0.3}).items():
        assert abs(summary["mean"][name] - value) < 4 * summary.sd[name] < 0.16, name


@pytest.mark.ci
@pytest.mark.filterwarnings("ignore:no marker is measured|not identified")
def test_states_that_only_their_markers_tell_apart_are_in_rising_order():
    frame = simulated_markers(np.random.default_rng(1), [3, 1.5])
    deaths = pd.DataFrame({"id": range(50), "t": 5.5, "s": 3})
    options = {"marker": "y", "transitions": "1:2,2:1,1:3,2:3", "exact_entry": 3}
    fitted = mjp.fit_study(pd.concat([frame, deaths]), **COLUMNS, **options)
    np.testing.assert_allclose(fitted.summary()["mean"].filter(like="marker_mean"), [1.5, 3], atol=0.1)
    assert "rate[1:2]" in fitted.unidentified


@pytest.mark.slow
def test_readmissions():
    """Every admission is dated, and the return home is seen only at yearly visits."""
    random, rows = np.random.default_rng(2), []
    for subject in range(300):
        jumps = np.cumsum(random.exponential(np.tile([1 / 0.3, 1 / 0.8], 30)))
        rows += [(subject, year, 1 + np.searchsorted(jumps, year) % 2, "visit") for year in range(6)]
        rows += [(subject, time, 2, "entry") for time in jumps[::2] if time < 5]
    frame = pd.DataFrame(rows, columns=["id", "t", "s", "k"])
    rates = mjp.fit_study(frame, **COLUMNS, transitions="1:2,2:1", all_entries=2, kind="k").summary()[:2]
    assert (abs(rates["mean"] - [0.3, 0.8]) < 4 * rates.sd).all()
    assert (rates.sd < 0.06).all()
