"""The cache of compiled kernels: edits, cold processes side by side, and nowhere to write."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from pymc_tgs._base import kernels

KERNELS = """
import constants
from base.kernels import inline, kernel
from constants import SCALE

@inline
def scaled(x):
    return SCALE * x

@kernel
def shifted(x):
    return scaled(x) + constants.SHIFT
"""


@pytest.fixture
def folder(tmp_path):
    """A small package that compiles as ours does, and starts without importing PyMC."""
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(kernels.__file__).parent, tmp_path / "base", ignore=ignore)
    (tmp_path / "kernels.py").write_text(KERNELS)
    (tmp_path / "constants.py").write_text("SCALE, SHIFT = 2, 1")
    return tmp_path


def start(folder, *arguments, **environment):
    """A process that prints its results, and how many came from the cache."""
    script = (
        f"from kernels import shifted as f; print(*map(f, {arguments}), len(f.stats.cache_hits))"
    )
    inherited = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    command = [sys.executable, "-B", "-c", script]
    return subprocess.Popen(
        command, cwd=folder, env=inherited | environment, stdout=subprocess.PIPE
    )


def output(process):
    return process.communicate()[0].decode().strip()


@pytest.mark.slow
def test_a_constant_from_another_file_is_in_the_fingerprint(folder):
    assert [output(start(folder, 10)) for _ in range(2)] == ["21 0", "21 1"]
    for constants, expected in (("3, 1", "31 0"), ("3, 5", "35 0")):
        (folder / "constants.py").write_text(f"SCALE, SHIFT = {constants}")
        assert output(start(folder, 10)) == expected


@pytest.mark.slow
def test_cold_processes_side_by_side_each_keep_their_own_code(folder):
    processes = [start(folder, value) for value in (10, 0.25, 1j)]
    assert list(map(output, processes)) == ["21 0", "1.5 0", "(1+2j) 0"]
    assert output(start(folder, 10, 0.25, 1j)) == "21 1.5 (1+2j) 3"


@pytest.mark.slow
def test_a_damaged_cache_is_compiled_again(folder):
    output(start(folder, 10))
    (path,) = folder.rglob("*.nbc")
    path.write_bytes(path.read_bytes()[:200])
    assert output(start(folder, 10)) == "21 0"


@pytest.mark.slow
@pytest.mark.parametrize("has_home", [True, False])
def test_a_read_only_install(folder, has_home):
    (folder / "__pycache__").touch()  # as a file it stops even the superuser
    home = str(folder / ("home" if has_home else "__pycache__"))
    runs = [output(start(folder, 10, HOME=home, XDG_CACHE_HOME=home)) for _ in range(2)]
    assert runs == ["21 0", f"21 {int(has_home)}"]
