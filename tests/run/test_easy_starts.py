"""First paths that are made without a search."""

import numpy as np
import pytest
from helpers import KEY

import mjp_jax as mjp
from mjp_jax._api.checks import root_stream
from mjp_jax._build.layout import make_layout
from mjp_jax._tasks.easy_starts import EasyStarter

STAGES = np.array([[0, 1.0, 0], [0.5, 0, 1.0], [0, 0, 0]])


def starter(model, evidence, chains=50):
    layout = make_layout(model, evidence, 0.0, 4.0)
    batch = np.arange(len(layout.subjects), dtype=np.int32)
    return layout, EasyStarter.of(layout, batch, chains)


def test_the_paths_are_possible_and_differ():
    evidence = [mjp.InSet([0.0, 1.0], [[0, 1], [0, 1]]), mjp.Exact([2.0, 3.0], [1, 2])]
    layout, easy = starter(mjp.MJP(STAGES, [0.5, 0.2, 0.3]), evidence)
    paths = easy.paths(root_stream(KEY), easy.pilot())
    seen = layout.clock.to_ticks(np.arange(4.0))
    for chain, jumps in enumerate(paths.jumps[0, 0]):
        ticks, states = paths.ticks[0, : jumps + 1, 0, chain], paths.states[0, : jumps + 1, 0, 0, chain]
        assert (np.diff(ticks) > 0).all() and (STAGES[states[:-1], states[1:]] > 0).all()
        at = states[np.searchsorted(ticks, seen, "right") - 1]
        assert max(at[:2]) < 2 and list(at[2:]) == [1, 2]
    assert len(np.unique(paths.ticks[0, 1])) == 50 and set(paths.states[0, 0].ravel()) == {0, 1}
    fewer = easy._replace(chains=7).paths(root_stream(KEY), easy.pilot())
    np.testing.assert_array_equal(fewer.ticks, paths.ticks[..., :7])


GATED = mjp.CTBN({"A": mjp.MJP(STAGES, 0), "B": mjp.MJP([0 * STAGES, STAGES, STAGES], 0)}, {"B": ["A"]})


@pytest.mark.parametrize(
    ("model", "evidence"),
    [(mjp.MJP(STAGES, 0), mjp.Exact([1.0], [2])), (GATED, {"B": mjp.Exact([1.0], [1])})],
    ids=["two jumps in a gap", "a jump that a parent may forbid"],
)
def test_the_rest_is_left_to_the_search(model, evidence):
    assert starter(model, evidence)[1] is None
