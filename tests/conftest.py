import logging
from collections import Counter

import numpy as np
import pytensor
import pytest
from hypothesis import settings

from pymc_tgs._regression.quadratic import fitting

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


@pytest.fixture
def spoilt_surrogate(monkeypatch):
    """Move its first effect by most of an sd, so that only the Metropolis step can put it right."""
    fit = fitting.Fitter.fit

    def spoilt(self, samples, *rest):
        found, (x,) = fit(self, samples, *rest), self._design.columns(np.array([0]))
        x, weights = x - x.mean(), found.curvature.weights
        push = 0.8 * weights * x / np.sqrt(weights @ x**2)
        return found._replace(skew=found.skew + push * (len(samples) > 1))

    monkeypatch.setattr(fitting.Fitter, "fit", spoilt)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    cases = Counter()
    for item in items:
        if marker := item.get_closest_marker("slow_after"):
            cases[item.function] += 1
            if cases[item.function] > marker.args[0]:
                item.add_marker("slow")
