import logging
from collections import Counter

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


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    cases = Counter()
    for item in items:
        if marker := item.get_closest_marker("slow_after"):
            cases[item.function] += 1
            if cases[item.function] > marker.args[0]:
                item.add_marker("slow")
