"""The first few generated models. `python -m tests.generated` runs as many as you like."""

from dataclasses import replace

import pytest

from tests.exact import INTERPRET
from tests.generated import marginal
from tests.generated.compare import (
    FAMILIES,
    build_step,
    check,
    generate,
    sample_and_compare,
    twins_agree,
)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("seed", range(3 * len(FAMILIES)))
def test_generated_model(seed):
    result = check(seed)
    assert not result.problem, str(result)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(10**6, 10**6 + 4), *range(2 * 10**6, 2 * 10**6 + 6)])
def test_generated_regressions_and_states(seed):
    result = check(seed)
    assert not result.problem, str(result)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_wrong_answer_is_noticed():
    case = generate(FAMILIES.index(marginal))
    wrong = replace(case, log_density=case.log_density + 0.5 * case.states["gamma"].sum(axis=1))
    assert twins_agree(case) and not twins_agree(wrong)
    assert "has the mean" in sample_and_compare(wrong, build_step(case, INTERPRET), 0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_slow_model_is_run_until_it_can_be_judged(monkeypatch):
    monkeypatch.setattr("tests.generated.compare.LEAST_EFFECTIVE", 100)  # met by its second run
    case = generate(201336)  # ties that take some 60 of its short draws to cross
    wrong = replace(case, log_density=case.log_density + 0.5 * case.states["gamma"].sum(axis=1))
    assert "has the mean" in sample_and_compare(wrong, build_step(case, INTERPRET), 201336)
