"""The Python blocks of the README and the manual run, each page from top to bottom."""

import re
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

import pymc_tgs as tgs
from tests.exact import is_close, run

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
        if "pymc_extras" not in block:
            exec(compile(block, page, "exec"), names)
    assert tgs.inclusion_probabilities(names["idata"])["pip"].max() > 0.9


@pytest.mark.slow
@pytest.mark.default_backend
def test_summing_out_with_pymc_extras_and_nutpie():
    pytest.importorskip("pymc_extras")
    pytest.importorskip("nutpie")
    (block,) = (block for block in BLOCKS["models.md"] if "pymc_extras" in block)
    names = {"pm": pm, "rng": np.random.default_rng(0)}
    exec(block, names)
    summed = tgs.summary(names["summed"], ["psi", "p"])
    ours = tgs.summary(run(names["occupancy"], initvals={"z": np.ones(200, int)}), ["psi", "p"])
    assert is_close(
        ours["mean"], np.hypot(ours["mcse_mean"], summed["mcse_mean"]), summed["mean"].values
    )


def test_the_reference_lists_every_public_name():
    table = (ROOT / "docs" / "api.md").read_text("utf-8").split("## ")[0]
    assert set(re.findall(r"`(\w+)`", table)) == set(tgs.__all__)
