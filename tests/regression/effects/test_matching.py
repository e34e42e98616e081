"""A trace and a model that is built again are matched by names and labels."""

import io

import numpy as np
import pandas as pd
import pytest

import pymc_tgs as tgs
from tests.exact import run

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.normal(size=(90, 3)), columns=["x", "w", "z"])
for name, levels in {"f": "bca", "g": "vu", "k": "qrp", "site": range(12, 0, -1)}.items():
    TABLE[name] = pd.Categorical(
        RNG.choice(list(map("L{}".format, levels)), 90), list(map("L{}".format, levels))
    )
TABLE["y"] = np.exp(0.5 * TABLE.x + (TABLE.f == "La") * (TABLE.g == "Lu") + RNG.normal(0, 0.5, 90))
# Other orders of the rows, the columns and all the levels.
AGAIN = pd.read_csv(io.StringIO(TABLE.iloc[::-1, ::-1].to_csv(index=False)))
QUICK = {"tune": 20, "chains": 1, "random_seed": 1, "progressbar": False}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.slow_after(2)
@pytest.mark.parametrize(
    ("formulas", "options", "sampler"),
    [
        (("x + f * g + w", "w + f * g + x"), {"covariates": ["z", "k"]}, "sample"),
        (("x + w + z", "z + x + w"), {"always": "z"}, "pm.sample"),
        (("x + f * g + (1 | site)", "f * g + x + (1 | site)"), {"family": "gamma"}, "sample"),
        (
            ("x + g + z + k", "k + g + z + x"),
            {"family": "gamma", "covariates": ["z", "k"]},
            "pm.sample",
        ),
        (("x + f", "f + x"), {"family": "gamma", "factors": "levels"}, "sample"),
        (("x + w + z", "z + x + w"), {"family": "gamma"}, "matrix"),
    ],
)
def test_another_order_is_the_same_model(formulas, options, sampler):
    first, second = (
        tgs.spike_and_slab(table[terms.split(" + ")], table["y"], **options)
        if sampler == "matrix"
        else tgs.spike_and_slab_from_formula(f"y ~ {terms}", table, **options)
        for terms, table in zip(formulas, (TABLE, AGAIN), strict=True)
    )
    idata = (
        run(first, draws=20, tune=20) if sampler == "pm.sample" else tgs.sample(first, 20, **QUICK)
    )
    drawn = tgs.draw_coefficients(idata, first, random_seed=1)
    traces = [drawn]
    if "family" in options:  # whose coefficients are not drawn afresh
        traces += [idata, tgs.draw_coefficients(idata, second)]
    table, mean = (
        tgs.effects(drawn, first, reference="mean"),
        tgs.predict(drawn, TABLE, first)["mean"],
    )
    for trace in traces:
        for model in first, second:
            found = tgs.effects(trace, model, reference="mean").loc[table.index]
            np.testing.assert_allclose(
                found[["pip", "prior", "mean"]], table[["pip", "prior", "mean"]], atol=1e-6
            )
            np.testing.assert_allclose(tgs.predict(trace, TABLE, model)["mean"], mean)
    assert set(tgs.credible_sets(idata, second)["lead"]) == set(
        tgs.credible_sets(idata, first)["lead"]
    )


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"x": AGAIN.x * 10}, "'x'"),
        ({"w": AGAIN.w + 1}, "'w'"),
        ({"z": np.exp(AGAIN.z)}, "'covariate z'"),
        ({"y": AGAIN.y / 1000}, "values of 'y' differ"),
        ({"f": AGAIN.f.replace({"La": "Lb", "Lb": "La"})}, r"'f\[La\]', 'f\[Lb\]' differ"),
        ({"f": AGAIN.f.replace({"La": "Ld"})}, r"has 'f\[La\]' and lacks 'f\[Ld\]'"),
    ],
)
def test_a_real_difference_names_its_column(change, named):
    first, second = (
        tgs.spike_and_slab_from_formula("y ~ x + w + f", table, covariates="z")
        for table in (TABLE, AGAIN.assign(**change))
    )
    with pytest.raises(ValueError, match=named):
        tgs.effects(tgs.sample(first, 8, **QUICK), second)
