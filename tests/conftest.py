import logging

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def log(caplog):
    """What the package logs. PyMC's logger has a handler of its own."""
    caplog.set_level(logging.DEBUG, logger="pymc.tgs")
    return caplog
