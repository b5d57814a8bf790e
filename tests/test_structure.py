"""The rules of the package's layout, beside those that `lint-imports` checks."""

import ast
import collections
import inspect
import re

import pytest
from helpers import ROOT

import mjp_jax as mjp

FILES = sorted((ROOT / "mjp_jax").rglob("*.py"))
PUBLIC = {name: getattr(mjp, name) for name in mjp.__all__} | {
    name: getattr(mjp.plot, name) for name in mjp.plot.__all__
}
RESULTS = (mjp.Path, mjp.Posterior, mjp.FittedStudy, mjp.LearnedCTBN, mjp.Trajectories)


def test_no_folder_has_over_14_files():
    assert max(collections.Counter(file.parent for file in FILES).values()) <= 14


def test_no_two_classes_share_a_name():
    nodes = (node for file in FILES for node in ast.walk(ast.parse(file.read_text())))
    counts = collections.Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []


@pytest.mark.parametrize("number", range(1, 6))
def test_each_of_the_paper_s_algorithms_is_one_short_function(number):
    nodes = (node for file in FILES if "_engines" in file.parts for node in ast.walk(ast.parse(file.read_text())))
    functions = (node for node in nodes if isinstance(node, ast.FunctionDef))
    (own,) = (node for node in functions if (ast.get_docstring(node) or "").startswith(f"Algorithm {number} "))
    assert own.end_lineno - own.lineno < 30


def test_public_docstrings_list_their_arguments_and_have_an_example():
    for name, thing in PUBLIC.items():
        if callable(thing) and thing not in RESULTS and not (inspect.isclass(thing) and issubclass(thing, Exception)):
            text = inspect.getdoc(thing)
            listed = {word for line in re.findall(r"^    ([\w, *]+):", text, re.M) for word in re.findall(r"\w+", line)}
            assert set(inspect.signature(thing).parameters) <= listed, name
            assert ">>>" in text, name
