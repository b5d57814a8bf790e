"""The code in the README and the manual runs, and the manual lists exactly the public names."""

import re

import pytest
from helpers import ROOT, run_python

import mjp_jax as mjp

PAGES = [
    page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))] if "```python" in page.read_text()
]


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, id=page.name, marks=[] if page.name == "README.md" else pytest.mark.ci) for page in PAGES],
)
def test_the_code_runs(page, tmp_path):
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
    start = "import os, warnings, mjp_jax; os.chdir(sys.argv[1])\n"
    start += "warnings.simplefilter('error', mjp_jax.ConvergenceWarning)"
    assert run_python("\n".join([start, *blocks, "print('finished')"]), tmp_path).endswith("finished\n")


def test_the_api_page_has_every_public_name():
    listed = set(re.findall(r"`(\w+)", (ROOT / "docs" / "api.md").read_text()))
    assert set(mjp.__all__) <= listed
    assert {name for name in vars(mjp) if not name.startswith("_")} == set(mjp.__all__)


def test_links_lead_somewhere():
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    targets = [page.parent / link for page in pages for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text())]
    assert targets
    assert [target for target in targets if not target.exists()] == []
