"""Names of species reach the results, and change nothing else."""

import io
import json

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import mjp_jax as mjp
from mjp_jax._api.single import NodePaths, from_nodes
from mjp_jax._build.layout import make_layout
from mjp_jax._results.description import Description
from mjp_jax._results.posterior import assemble
from mjp_jax._tasks.identity import describe_problem
from mjp_jax._tasks.task import Settings, Task

NAMES = ["mRNA", r"$\protein$"]


def network(**names):
    return mjp.ReactionNetwork([[1, 0], [0, 1]], lambda counts: jnp.ones(2), [0, 0], **names)


def posterior(model):
    """Of made-up draws, in which species s is always s + 5, and through JSON, as a checkpoint keeps it."""
    layout = make_layout(model, None, 0.0, 1.0)
    task = Task(None, layout, Settings(2, 8, 0, at=[1.0]))
    stored = json.loads(json.dumps(task.description("made up").to_json()))
    states = np.broadcast_to([5, 6], (8, 2, 1, layout.nodes, 2))
    columns = {("states",): states, ("jumps",): np.zeros((8, 2, 1, layout.nodes), int)}
    return assemble(Description.from_json(stored), columns), stored


def test_names_reach_summaries_plots_and_arviz():
    post, _ = posterior(network(species=NAMES))
    assert post.summary("states")["mean"].to_dict() == {"states[0, mRNA]": 5, r"states[0, $\protein$]": 6}
    assert (post.to_arviz().posterior["states"].sel(species="mRNA") == 5).all()
    assert post.to_arviz(state_names=["a", "b"]).posterior["species"].values.tolist() == ["a", "b"]
    ax = mjp.plot.band(post, species=NAMES[1], ax=Figure().add_subplot())
    assert (ax.get_ylabel(), ax.lines[0].get_ydata().tolist()) == (r"\$\protein\$", [6])
    ax.figure.savefig(io.BytesIO())  # a label read as mathematics would raise here
    with pytest.raises(ValueError, match="no species 'DNA'; choose among"):
        mjp.plot.band(post, species="DNA")


def test_each_node_has_its_own_names():
    post, _ = posterior(mjp.CTBN({"z": network(species=NAMES), "a": network()}))
    assert list(post.summary("states").index[::2]) == ["states['a'][0, 0]", "states['z'][0, mRNA]"]
    assert post.to_arviz().posterior["species_z"].values.tolist() == NAMES
    labels = [mjp.plot.band(post, node=node, ax=Figure().add_subplot()).get_ylabel() for node in "za"]
    assert labels == ["z, mRNA", "a, species 0"]


def test_a_path_keeps_the_names():
    plain = mjp.Path.from_jumps([0, 0.5], [[0, 3], [0, 4]], 1.0)
    arrays = NodePaths(plain._ticks[None], plain.states[None], plain.jumps[None])
    path = from_nodes(make_layout(network(species=["A", "B"]), None, 0.0, 1.0), [arrays])
    ax = mjp.plot.paths(path, species="B", ax=Figure().add_subplot())
    assert (ax.get_ylabel(), ax.lines[0].get_ydata().tolist()) == ("B", [3, 4, 4])


def test_names_change_no_fingerprint_and_no_unnamed_run():
    named, plain = network(species=NAMES, reactions=["r", "r"]), network()
    assert describe_problem(make_layout(named, None, 0.0, 1.0)) == describe_problem(make_layout(plain, None, 0.0, 1.0))
    post, stored = posterior(plain)
    assert "species" not in stored
    assert list(post.summary("states").index) == ["states[0, 0]", "states[0, 1]"]


@pytest.mark.parametrize("names", [["A"], "AB", ["A", "A"], [0, 1], {"A", "B"}, 2])
def test_bad_names(names):
    with pytest.raises(ValueError, match=r"species must list 2 names|repeats a name"):
        network(species=names)
