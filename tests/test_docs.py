"""The Python blocks of the README and the manual run, each page from top to bottom."""

import re
from pathlib import Path

import pytest

import pymc_tgs as tgs

ROOT = Path(__file__).parents[1]
BLOCKS = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M))
}


@pytest.mark.slow
@pytest.mark.default_backend
@pytest.mark.parametrize("page", BLOCKS)
def test_page_runs_and_samples(page):
    names = {}
    for block in BLOCKS[page]:
        exec(compile(block, page, "exec"), names)
    assert tgs.inclusion_probabilities(names["idata"])["pip"].max() > 0.9


def test_the_reference_lists_every_public_name():
    table = (ROOT / "docs" / "api.md").read_text("utf-8").split("## ")[0]
    assert set(re.findall(r"`(\w+)`", table)) == set(tgs.__all__)
