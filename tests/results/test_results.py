"""Paths, plots and conversion to ArviZ."""

import io

import arviz
import numpy as np
import pandas as pd
import pytest
from helpers import KEY
from matplotlib.figure import Figure

import mjp_jax as mjp


@pytest.fixture(scope="module")
def network():
    flip = [[0, 1.0], [2.0, 0]]
    model = mjp.CTBN({"$a/b": mjp.MJP(flip, 0), "c": mjp.MJP([flip, flip], 0)}, {"c": ["$a/b"]})
    evidence = {"c": mjp.Exact([2.0], [1])}
    return mjp.sample(KEY, model, evidence, 2.0, at=[2.0, 0.0, 1.0], chains=4, draws=300, paths_every=100), evidence


def test_a_path_by_hand():
    path = mjp.Path.from_jumps([2000, 2001, 2001.5, 2003], [0, 2, 2, 1], 2004, capacity=5)
    assert (path.jumps, path.capacity) == (2, 5)
    assert path.state_at([2000, 2000.9, 2001, 2003, 2004]).tolist() == [0, 0, 2, 1, 1]
    assert path.dwell().tolist() == [1, 1, 2]
    assert path.transition_counts().tolist() == [[0, 0, 1], [0, 0, 0], [0, 1, 0]]
    assert path.time_average() == 1.25
    assert path.time_average([2000, 2002, 2004]).tolist() == [1, 1.5]
    counts = mjp.Path.from_jumps([0, 1], [[4, 0], [3, 1]], 4)
    assert counts.state_at(2).tolist() == [3, 1]
    assert counts.time_average().tolist() == [3.25, 0.75]
    with pytest.raises(ValueError, match="in the path's interval"):
        path.state_at(2005)


def test_arviz_has_named_dimensions(network):
    post, _ = network
    data = post.to_arviz(state_names={"c": ["off", "on"]})
    assert data.posterior["jumps"].dims == ("chain", "draw", "node")
    np.testing.assert_array_equal(data.posterior["jumps"].sel(node="c"), post.jumps["c"])
    np.testing.assert_array_equal(data.posterior["dwell_c"].sel(state_c="on"), post.dwell["c"][..., 1])
    assert (data.posterior["states_c"].sel(time=2.0) == 1).all()
    assert list(arviz.summary(data, var_names=["dwell_c"]).index) == ["dwell_c[off]", "dwell_c[on]"]


def test_plots_draw_the_posterior_on_the_given_axes(network):
    post, evidence = network
    figure = Figure()
    axes = figure.subplots(4)
    assert mjp.plot.band(post, node="c", evidence=evidence, ax=axes[0]) is axes[0]
    mean, observations = axes[0].lines
    np.testing.assert_allclose(mean.get_xydata(), [[0, 0], [1, post.states["c"][..., 2].mean()], [2, 1]])
    assert observations.get_xydata().tolist() == [[2, 1]]
    mjp.plot.state_probabilities(post, node="$a/b", state_names=[r"$\undefined$", "_hidden"], ax=axes[1])
    assert len(axes[1].get_legend().get_texts()) == 2
    assert len(mjp.plot.paths(post.paths, node="c", ax=axes[2]).lines) == 12
    np.testing.assert_array_equal(mjp.plot.trace(post.jumps["c"], ax=axes[3]).lines[3].get_ydata(), post.jumps["c"][3])
    figure.savefig(io.BytesIO())  # a label read as mathematics would raise here
    rug = mjp.plot.band(post, node="c", evidence={"c": mjp.Events([0.3, 1.1], [1, 2])}, ax=figure.add_subplot()).lines[
        -1
    ]
    assert rug.get_xdata().tolist() == [0.3, 1.1]
    with pytest.raises(ValueError, match="pass node="):
        mjp.plot.band(post)


@pytest.mark.parametrize(
    ("at", "name"), [([1.0], "states[subject 1, 0]"), (([2, 1], [1.0, 1.0]), "states[subject 1, 1]")]
)
def test_a_summary_names_subjects_by_label(at, name):
    people = pd.DataFrame({"id": [1, 0, 2], "first": [1, 0, 0]})  # a default index is not a list of subjects
    cohort = mjp.Cohort(people.id, None, initial=people["first"])
    post = mjp.sample(KEY, mjp.MJP([[0, 1.0], [0, 0]], 0), cohort, 1.0, at=at, chains=4, draws=10)
    means = post.summary()["mean"]
    assert (means["jumps[subject 1]"], means["dwell[subject 1, 1]"], means[name]) == pytest.approx((0, 1, 1))
    assert means["jumps[subject 0]"] > 0
