"""Formulas as users of R and Bambi write them."""

import re

import numpy as np
import pandas as pd
import pytest

import pymc_tgs as tgs
from pymc_tgs._regression.models.find import find_regression

RNG, N = np.random.default_rng(0), 48
TABLE = pd.DataFrame({"x": RNG.normal(size=N), "w": RNG.normal(size=N)})
OTHERS = {
    "k": RNG.binomial(9, 0.4, N),
    "n": np.full(N, 9) + np.arange(N) % 2,
    "follow up": RNG.uniform(1, 5, N),
    "status": np.arange(N) % 3,
    "school": np.repeat(list("abcd"), 12),
    "class": np.arange(N) % 2,
}
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def read(formula, **options):
    named = {k: v for k, v in OTHERS.items() if re.search(rf"\b{k}\b", formula)}
    return find_regression(
        tgs.spike_and_slab_from_formula(formula, TABLE.assign(**named), **options)
    )


@pytest.mark.parametrize(
    ("formula", "family", "y", "rows"),
    [
        ("cbind(k, n - k) ~ .", "binomial", "k", {"trials": OTHERS["n"]}),
        ("cbind(k, 9 - k) ~ x + w", "binomial", "k", {"trials": 9}),
        ("p(k, 12) ~ x + w", "binomial", "k", {"trials": 12}),
        (
            "Surv(`follow up`, status == 2) ~ .",
            "cox",
            "follow up",
            {"event": OTHERS["status"] == 2},
        ),
        ("Surv(event = status > 0, time = k) ~ x + w", "cox", "k", {"event": OTHERS["status"] > 0}),
        ("Surv(k) ~ x + w", "cox", "k", {"event": 1}),
        (
            "k ~ offset(log(`follow up`)) + .",
            "normal",
            "k",
            {"offset": np.log(OTHERS["follow up"])},
        ),
        (
            "k ~ x + offset(n) + w + offset(-(1 + x))",
            "normal",
            "k",
            {"offset": OTHERS["n"] - 1 - TABLE.x},
        ),
    ],
)
def test_responses_and_offsets(formula, family, y, rows):
    found = read(formula)
    assert (found.family.name, list(found.design.indicators)) == (family, ["x", "w"])
    assert found.y.tolist() == OTHERS[y].tolist() and found.rows.keys() == rows.keys()
    for name, expected in rows.items():
        np.testing.assert_allclose(found.rows[name], expected)


@pytest.mark.parametrize(
    ("formula", "options", "levels"),
    [
        ("k ~ . + (1 | school)", {}, {"school": 4}),
        ("k ~ (1|school) + x + w + (1 | factor(`class`))", {}, {"school": 4, "class": 2}),
        ("k ~ x + w + (1 | school/`class`)", {}, {"school": 4, "school:class": 8}),
        ("k ~ . - school", {"random_intercepts": "school"}, {"school": 4}),
    ],
)
def test_groupings(formula, options, levels):
    design = read(formula, family="poisson", **options).design
    assert list(design.indicators) == ["x", "w"]
    assert {part.name: len(part.labels) for part in design.clusters} == levels


def test_python_code_keeps_its_meaning():
    def offset(x):
        return x + 1

    table = TABLE.assign(k=OTHERS["k"])
    model = tgs.spike_and_slab_from_formula("k ~ I((x > 0) | (w > 0)) + offset(w)", table)
    assert len(model.coords["predictor"]) == 2


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("k ~ x + (x | school)", {}, r"(?s)\(x \| school\) .* random slope.*pm.Model"),
        ("k ~ x + (1 + x || school)", {}, "random slope"),
        ("k ~ x + 1 | school", {}, "goes in parentheses"),
        ("k ~ (1 | school)", {}, "no term to select"),
        ("k ~ x + (1 | clinic)", {}, "needs one column 'clinic'"),
        ("k | trials(n) ~ x", {}, "Write cbind"),
        ("Surv(k, n, status) ~ x", {}, "only right censoring"),
        ("Surv(k, status) ~ x", {}, r"'status'.* 0 or 1"),
        ("Surv(k, school) ~ x", {}, "'school' gives the formula's event"),
        ("Surv(k, status > 0) ~ x + status", {}, "response is computed from 'status'"),
        ("Surv(k, status > 0) ~ x + strata(school)", {}, r"strata\(school\) .* not supported"),
        ("Surv(k, status > 0) ~ x", {"family": "poisson"}, "needs family='cox'"),
        ("cbind(k, n, status) ~ x", {}, "Several responses"),
        ("cbind(k, 3 - k) ~ x", {}, "at most trials"),
        ("cbind(k, n) ~ x", {"trials": 3}, "already gives the trials"),
        ("k ~ x + C(status)", {"covariates": "status"}, r"has as 'C\(status\)'"),
        ("k ~ x * w", {"covariates": "x:w"}, "interaction without 'x', 'w'"),
    ],
)
def test_what_is_not_supported_says_so(formula, options, message):
    with pytest.raises(ValueError, match=message):
        read(formula, **options)


def test_predict_computes_the_formulas_offset():
    table = TABLE.assign(k=OTHERS["k"] + 5 * TABLE.w, n=OTHERS["n"])
    models = [
        tgs.spike_and_slab_from_formula(f, table, slab_variance=9)
        for f in ("k ~ x + offset(5 * w)", "I(k - 5 * w) ~ x")
    ]
    traces = [tgs.sample(model, 20, tune=5, random_seed=1, progressbar=False) for model in models]
    with_it, without = (
        tgs.predict(i, table, m, random_seed=1)["mean"] for i, m in zip(traces, models, strict=True)
    )
    np.testing.assert_allclose(with_it, without + 5 * table.w.to_numpy())
    with pytest.raises(ValueError, match="needs offset="):
        tgs.predict(traces[0], table[["x"]], models[0])
