"""A new method is one class, and one more entry makes it the default."""

import numpy as np
import reference
from helpers import KEY, assert_matches
from reference import generator, indicator

import mjp_jax as mjp
from mjp_jax._engines.sweep.ffbs import ffbs
from mjp_jax._engines.sweep.gibbs import gibbs_sweep
from mjp_jax._methods import choose
from mjp_jax._methods.paths.update import PathMethod, Update

RATES = np.array([[0, 2.0, 0.5], [0.3, 0, 0.4], [3.0, 0, 0]])


class Twice(PathMethod, Update):
    """Two sweeps of FFBS for each draw."""

    @classmethod
    def _suggested(cls, request):
        return cls() if request.layout.graph.finite else None

    def _update(self, request):
        return self

    def name(self, layout):
        return "Twice"

    def virtual(self, request):
        return [mjp.Proportional()] * request.layout.nodes

    def observed_part(self, problem, paths, turn):
        paths, first = gibbs_sweep(problem, paths, turn.lanes.branch(0), lambda _: ffbs, turn.capacity)
        paths, second = gibbs_sweep(problem, paths, turn.lanes.branch(1), lambda _: ffbs, turn.capacity)
        return paths, first.merge(second)


def test_a_toy_method_by_name_and_as_the_default(monkeypatch):
    def run(**options):
        return mjp.sample(KEY, mjp.MJP(RATES, 0), mjp.Exact([1.5], [2]), 2.0, at=[0.7, 1.8], draws=300, **options)

    named = run(method=Twice())
    assert_matches(named, reference.solve([1, 0, 0], generator(RATES), [(1.5, indicator([2], 3))], 2, [0.7, 1.8]))

    monkeypatch.setattr(choose, "PATH_DEFAULTS", [Twice, *choose.PATH_DEFAULTS])
    chosen = run()
    assert chosen.method == named.method == "Twice"
    np.testing.assert_array_equal(chosen.dwell, named.dwell)
