import logging

import pytensor
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def interpret_pymcs_own_functions(request):
    """Compiling them would take most of the time. The package's kernels are compiled regardless."""
    if request.node.get_closest_marker("default_backend"):
        yield
    else:
        with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
            yield


@pytest.fixture
def log(caplog):
    caplog.set_level(logging.DEBUG, logger="pymc.tgs")
    return caplog


QUICK = (
    *("tests/analysis/", "tests/inputs/", "tests/linear/test_engine.py", "tests/test_layout.py"),
    *("::test_slabs", "::test_stored_traces", "::test_spellings[matmul]", "::test_imputed_values"),
    *("::test_laplace_transform", "::test_many_responses", "::test_credible_sets_hold"),
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if any(part in item.nodeid for part in QUICK):
            item.add_marker("quick")
