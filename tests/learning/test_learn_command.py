"""`mjp-jax learn`, and the picture of a graph."""

import networks
import numpy as np
import pandas as pd
import pytest
from helpers import KEY
from matplotlib.figure import Figure
from matplotlib.image import imread

import mjp_jax as mjp
from mjp_jax._cli.main import main

PARENTS = {"=A": (), r"$\B$": ("=A",)}
RATES = {"=A": np.array([[0, 0.6], [0.6, 0]]), r"$\B$": np.array([[[0, 0.2], [3.0, 0]], [[0, 3.0], [0.2, 0]]])}
FRAME = networks.simulate(np.random.default_rng(0), PARENTS, RATES, 5, 20.0).replace({"state": {0: "@off", 1: "on"}})


@pytest.fixture
def learn(tmp_path, monkeypatch):
    monkeypatch.setattr("mjp_jax._cli.main.use_all_cores", lambda: None)
    FRAME.rename(columns={"node": "gene"}).to_csv(tmp_path / "paths.csv", index=False)
    return lambda *more: main(["learn", f"{tmp_path}/paths.csv", "--node", "gene", "--out", f"{tmp_path}/out", *more])


def test_the_files(learn, tmp_path, capsys):
    assert learn() == 0
    assert "1.000" in capsys.readouterr().out
    expected, out = mjp.learn_ctbn(KEY, FRAME), tmp_path / "out"
    arcs, rates = pd.read_csv(out / "arcs.csv"), pd.read_csv(out / "rates.csv")
    assert arcs.parent.tolist() == ["'=A", r"$\B$"]
    assert rates.iloc[0, :4].tolist() == [r"$\B$", "'=A=@off", "'@off", "on"]
    np.testing.assert_allclose(arcs.probability, expected.arcs.probability)
    np.testing.assert_allclose(rates["mean"], expected.rates["mean"])
    assert mjp.read_network(out / "network.json").parents == (("=A",), ())
    assert imread(out / "graph.png").std() > 0

    before = (out / "arcs.csv").read_text()
    assert learn("--graph", "") == 1
    assert "exists already" in capsys.readouterr().err
    assert (out / "arcs.csv").read_text() == before
    assert learn("--overwrite", "--graph", r"$\B$:=A") == 0
    assert pd.read_csv(out / "arcs.csv").to_numpy().tolist() == [[r"$\B$", "'=A", 1], ["'=A", r"$\B$", 0]]


def test_one_message_for_a_bad_option(learn, tmp_path, capsys):
    assert learn("--forbid", "X:Y") == 1
    assert capsys.readouterr().err.startswith("mjp-jax: error: forbid names the unknown node 'X'")
    assert not (tmp_path / "out").exists()


def test_the_picture_has_each_probability():
    learned = mjp.learn_ctbn(KEY, FRAME)
    for least, count in (0, 2), (0.9, 1):
        ax = learned.plot(least=least, ax=Figure().subplots())
        assert len(ax.patches) == count
        assert [text.get_text() for text in ax.texts[2:]] == [f"{p:.2f}" for p in learned.arcs.probability[:count]]
