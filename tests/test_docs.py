"""The code in the README, the manual and the docstrings runs, and prints what they show.

`REFRESH_DOCS=1` writes the output into the `text` block that follows a page's code.
"""

import doctest
import os
import re

import jax
import jax.numpy as jnp
import pytest
from helpers import ROOT, run_python

import mjp_jax as mjp

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(```python\n(.*?)```)(?:\n\n```text\n(.*?)```)?", re.DOTALL)


def words(text):
    """Numbers differ by chance, and between machines."""
    return re.findall(r"[A-Za-z_]{2,}", text)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[] if page.name == "README.md" else pytest.mark.ci)
        for page in PAGES
        if "```python" in page.read_text()
    ],
)
def test_the_code_runs(page, tmp_path):
    blocks = list(BLOCK.finditer(text := page.read_text()))
    start = "import os, warnings, mjp_jax; os.chdir(sys.argv[1])\n"
    start += "warnings.simplefilter('error', mjp_jax.ConvergenceWarning)\n"
    printed = run_python(start + "".join(block[2] + "print(end='\\f')\n" for block in blocks), tmp_path, COLUMNS="120")
    for block, output in zip(blocks, printed.split("\f")[:-1], strict=True):
        if block[3] is not None and os.environ.get("REFRESH_DOCS"):
            page.write_text(text := text.replace(block[0], f"{block[1]}\n\n```text\n{output}```"))
        elif block[3] is not None:
            assert words(output) == words(block[3])


@pytest.mark.ci
@pytest.mark.filterwarnings("ignore")
def test_the_examples_in_docstrings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "decay.xml").write_text(re.search(r"<sbml.*</sbml>", (ROOT / "docs" / "sbml.md").read_text(), re.S)[0])
    runner, names = doctest.DocTestRunner(), {"jax": jax, "jnp": jnp, "mjp": mjp}
    for name in mjp.__all__:
        for test in doctest.DocTestFinder().find(getattr(mjp, name), name, globs=names):
            runner.run(test)
    assert runner.failures == 0 < runner.tries


def test_the_api_page_has_every_public_name():
    assert set(re.findall(r"::: mjp_jax.(\w+)", (ROOT / "docs" / "api.md").read_text())) == set(mjp.__all__)
    assert {name for name in vars(mjp) if not name.startswith("_")} == set(mjp.__all__)


def test_links_lead_somewhere():
    targets = [page.parent / link for page in PAGES for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text())]
    assert targets
    assert [target for target in targets if not target.exists()] == []
