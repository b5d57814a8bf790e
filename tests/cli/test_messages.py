"""A message names the cause, and advises only what the command offers."""

import ast
import re

import jax.numpy as jnp
import pytest
from helpers import KEY, ROOT

import mjp_jax as mjp
from mjp_jax._cli.main import main

SOURCE = ROOT / "mjp_jax"


def definitions(path):
    """What each name at the top of a module stands for: its code, or the module and name that it is imported from."""
    tree, found = ast.parse(path.read_text()), {}
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for alias in node.names:
                is_module = (base / f"{alias.name}.py").exists()
                place = (base / f"{alias.name}.py", None) if is_module else (base.with_suffix(".py"), alias.name)
                found[alias.asname or alias.name] = place
    for node in tree.body:
        names = (
            [node.name] if hasattr(node, "name") else [getattr(each, "id", "") for each in getattr(node, "targets", [])]
        )
        found |= dict.fromkeys(names, node)
    return found


def options_in_reach(path, name):
    """The options that are named in this function, or in anything that it refers to."""
    modules, seen, waiting, named = {}, set(), [(path, name)], set()
    while waiting:
        path, name = place = waiting.pop()
        if place in seen or not path.exists():
            continue
        seen.add(place)
        own = modules[path] = modules.get(path) or definitions(path)
        if not isinstance(code := own.get(name), ast.AST):
            waiting += [code] if code else []
            continue
        docstrings = {node.value for node in ast.walk(code) if isinstance(node, ast.Expr)}
        for node in ast.walk(code):
            if isinstance(node, ast.Name):
                waiting.append((path, node.id))
            elif isinstance(node, ast.Attribute) and isinstance(
                module := own.get(getattr(node.value, "id", "")), tuple
            ):
                waiting.append((module[0], node.attr))
            elif isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in docstrings:
                named |= set(re.findall(r"(?<![\w-])--[a-z][a-z-]+", node.value))
    return named


@pytest.mark.parametrize(
    ("command", "function"),
    [
        ("fit", "run"),
        ("learn", "run"),
        ("sbml fit", "_fit"),
        ("sbml simulate", "_simulate"),
        ("example", "run"),
        ("benchmark", "run"),
    ],
)
def test_every_option_in_a_message_exists_on_its_command(command, function, capsys):
    with pytest.raises(SystemExit):
        main([*command.split(), "--help"])
    offered = set(re.findall(r"^  (--[a-z-]+)", capsys.readouterr().out, re.MULTILINE))
    named = options_in_reach(SOURCE / "_cli" / f"{command.split()[0]}_command.py", function)
    assert named
    assert named - offered == set()


@pytest.mark.parametrize("time", ["1700000000", "1e+300"])
def test_a_gap_to_a_far_time(time, tmp_path, capsys):
    rows = ["subject,time,node,state", "1,0,A,1", "1,1,A,2", "1,2,A,", f"1,{time},A,1", "2,0,A,1", "2,2,A,2", "2,3,A,2"]
    (tmp_path / "p.csv").write_text("\n".join(rows))
    assert main(["learn", str(tmp_path / "p.csv"), "--out", str(tmp_path / "out")]) == 1
    assert f"node 'A' of subject 1 is not seen from time 2 to {time}," in capsys.readouterr().err


def test_a_kernel_for_a_far_time():
    model = mjp.MJP([[0, 1], [1, 0]], 0)
    with pytest.raises(ValueError, match="GiB of memory"):
        mjp.path_sampler(model, mjp.Exact([1.7e9], [1]), 1.7e9, method=mjp.FFBS())
    with pytest.raises(ValueError, match=r"\[0.0, 1e\+300\] is over the limit"):
        mjp.sample(KEY, model, mjp.Exact([1], [1]), 1e300)


def test_direct_advises_only_methods_that_serve():
    counts = mjp.ReactionNetwork([[1]], lambda state: jnp.ones(1), [0])
    with pytest.raises(ValueError, match="unbounded counts; use PGAS or ConditionalSMC, or leave"):
        mjp.sample(KEY, counts, mjp.Exact([1.0], [[2]]), 1.0, method=mjp.Direct())
