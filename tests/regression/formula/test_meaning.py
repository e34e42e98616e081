"""A formula computes what its writer meant, or is refused with the spelling to use."""

import time  # noqa: F401  a user's script has such names

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_tgs as tgs
from pymc_tgs._regression.models.find import find_regression

RNG = np.random.default_rng(0)
DTYPES = ["bool", "int8", "uint8", "int16", "int32", "int64", "uint64", "float16", "float32"]
DTYPES += ["Int8", "Float32", "boolean"]
TABLE = pd.DataFrame(
    {"y": RNG.normal(size=30), "x": RNG.uniform(1, 9, 30), "w": RNG.normal(size=30)}
)
TABLE = TABLE.assign(f=np.resize(list("abc"), 30), dead=np.resize([1, 0], 30), Days=np.arange(30.0))

# Each is a pair: as a formula writes it, and as NumPy does on float64.
EXPRESSIONS = st.recursive(
    st.sampled_from([(name, name) for name in "abc"] + [("(a > 1)", "(1.0 * (a > 1))")]),
    lambda parts: st.one_of(
        st.tuples(
            st.sampled_from(
                ["({} + {})", "({} - {})", "{} * {}", "{} / (1 + np.abs({}))", "np.maximum({}, {})"]
            ),
            parts,
            parts,
        ).map(lambda p: tuple(p[0].format(p[1][k], p[2][k]) for k in (0, 1))),
        st.tuples(
            st.sampled_from(
                ["-{}", "2 * ({})^2", "({})**3", "np.square({})", "np.log1p(np.abs({}))"]
            ),
            parts,
        ).map(lambda p: (p[0].format(p[1][0]), p[0].replace("^", "**").format(p[1][1]))),
    ),
    max_leaves=4,
)


def read(formula, table=TABLE, **options):
    return find_regression(tgs.spike_and_slab_from_formula(formula, table, **options))


@settings(max_examples=60)
@given(EXPRESSIONS, st.lists(st.sampled_from(DTYPES), min_size=3, max_size=3))
@pytest.mark.filterwarnings("ignore:X has constant")
def test_arithmetic_is_that_of_float64(expression, dtypes):
    rng, (written, meant) = np.random.default_rng(0), expression
    values = {
        k: rng.integers(2 if "bool" in t else 98, size=30) * 1.0
        for k, t in zip("abc", dtypes, strict=True)
    }
    table = TABLE.assign(**values).astype(dict(zip("abc", dtypes, strict=True)))
    expected = eval(meant, {"np": np} | values)
    regression = read(f"y + {written} ~ I({written})", table, check_data=False)
    np.testing.assert_allclose(regression.y, TABLE["y"] + expected, rtol=1e-13, atol=1e-13)
    np.testing.assert_allclose(regression.design.values[:, 0], expected, rtol=1e-13)
    np.testing.assert_allclose(
        regression.design.coding.apply(table[3:5])[:, 0], expected[3:5], rtol=1e-13
    )


@pytest.mark.parametrize(
    ("left", "expected"),
    [("y - w", TABLE.y - TABLE.w), ("y^2", TABLE.y**2), ("-y", -TABLE.y), ("y > 0", TABLE.y > 0)],
)
def test_the_left_side_is_arithmetic(left, expected):
    regression = read(f"{left} ~ x")
    np.testing.assert_allclose(regression.y, expected)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + x^2", r"Write I\(x\*\*2\)"),
        ("y ~ f:np.log(x)**2", "is no power"),
        ("y ~ x - offset(w)", r"\+ offset\(-\(w\)\)"),
        ("y ~ I(x > 2 & dead)", "parentheses"),
        ("y ~ . - days", "removes 'days'.* columns are 'Days'"),
        ("y ~ (. - W)^2", "removes 'W'"),
        ("Surv(time, dead) ~ x", "columns are .*'Days'"),
        ("y ~ log(x, 2)", "log2"),
        ("y ~ I(!dead)", "write ~b"),
        ("y ~ days", "columns are 'Days'"),
        ("y ~ C(f, contr.sum)", "not supported"),
        ("y ~ C(f, contrasts=[[1], [0], [0]])", "not supported"),
        ("y ~ C(f, Treatment('d'))", "no level 'd'"),
        ("y ~ C(x)", "30 levels in 30 rows"),
        ("y ~ C(x + 1)", "30 levels in 30 rows"),
        ("y ~ C(x > 0)", "only one level"),
        ("y ~ I(f == 'A')", "is never 'A'"),
        ("Surv(Days, dead == '1') ~ x", "is never '1'"),
    ],
)
def test_refusals(formula, message):
    with pytest.raises(ValueError, match=message):
        read(formula)


@pytest.mark.parametrize("dtype", ["float16", "float32", "Float32"])
def test_a_comparison_is_in_the_columns_own_precision(dtype):
    table = TABLE.assign(d=np.resize([0.1, 0.2, 0.3], 30))
    formula = "y ~ I(d > 0.1) + I(0.2 == d) + I(d.isin([0.3]))"
    expected = read(formula, table).design.values
    np.testing.assert_array_equal(read(formula, table.astype({"d": dtype})).design.values, expected)


@pytest.mark.parametrize(
    ("right", "has_intercept"),
    [
        ("(x + w)^2", True),
        ("((x + w)^2)^2", True),
        ("(1 + x) * w", True),
        ("(1 + x + w)^2", True),
        ("(0 + x) * w", False),
        ("(x - 1) * w", False),
        ("(0 + x) * w + 1", True),
    ],
)
def test_sums_are_crossed_as_in_r(right, has_intercept):
    design = read(f"y ~ {right}").design
    assert list(design.indicators) == ["x", "w", "x:w"] and design.centred == has_intercept


@pytest.mark.parametrize(
    "right", ["x + (w - (d - 1))", "(1 - 1) + x", "x:1 + w", "x * 0", "x - (w + 1)"]
)
def test_an_intercept_that_r_would_read_otherwise_is_refused(right):
    with pytest.raises(ValueError, match="has a 0 or 1 among its terms"):
        read(f"y ~ {right}")


@pytest.mark.parametrize(
    "contrasts", ["contr.treatment('b')", "contrasts=Treatment(reference='b')"]
)
def test_a_chosen_reference_level(contrasts):
    design = read(f"y ~ C(f, {contrasts})", factors="contrasts").design
    assert [name[-2] for name in design.indicators] == ["a", "c"]
    np.testing.assert_array_equal(design.values, pd.get_dummies(TABLE["f"])[["a", "c"]])
    np.testing.assert_array_equal(design.coding.apply({"f": ["c", "b"]}), [[0, 1], [0, 0]])


def test_a_callers_value_hides_no_function():
    C, scale = 3.0, 2.0  # noqa: F841
    model = tgs.spike_and_slab_from_formula("y ~ C(dead) + I(x * C / scale) + scale(w)", TABLE)
    np.testing.assert_allclose(find_regression(model).design.values[:, 1], 1.5 * TABLE["x"])


def test_a_spline_goes_on_as_its_tangent_and_then_refuses():
    coding, end = read("y ~ bs(x, df=5)").design.coding, TABLE["x"].max()
    inside, at, near, far = coding.apply({"x": end + np.array([-1e-4, 0, 1, 2])})
    np.testing.assert_allclose([near - at, far - near], [(at - inside) / 1e-4] * 2, atol=1e-3)
    with pytest.raises(ValueError, match=r"bs\(x, df=5\).* 14 is too far"):
        coding.apply({"x": [14.0]})


def test_every_column_with_missing_values_is_named():
    table = TABLE.assign(x=TABLE["x"][2:], f=TABLE["f"][:-1], Days=np.nan)
    message = r"2 columns: 'x' \(2\), 'f' \(1\)\. 27 of 30 rows"
    with pytest.raises(ValueError, match=message):
        read("y ~ np.log(x) + w + (1 | f)", table)
    with pytest.raises(ValueError, match=message):
        tgs.spike_and_slab(table[["x", "w", "f"]], table["y"])


def test_rows_in_two_orders_are_refused_in_any_container():
    x, y, turned = TABLE["x"], TABLE["y"], TABLE["w"][::-1]
    for arguments in (
        {"X": {"x": x, "w": turned}, "y": y},
        {"X": x, "y": xr.DataArray(turned)},
        {"X": x.to_numpy(), "y": y, "weights": turned.abs()},
    ):
        with pytest.raises(ValueError, match="different indexes"):
            tgs.spike_and_slab(**arguments)


def test_an_index_that_was_saved_is_refused_from_polars():
    table = pl.read_csv(TABLE[["y", "x"]].to_csv().encode())
    with pytest.raises(ValueError, match="identifier"):
        tgs.spike_and_slab(table.drop("y"), table["y"])
    with pytest.raises(ValueError, match="identifier"):
        read("y ~ .", table)


def test_the_event_among_the_predictors_and_counts_as_weights():
    with pytest.raises(ValueError, match="'dead' is also a column"):
        tgs.spike_and_slab(TABLE[["x", "dead"]], TABLE["Days"], family="cox", event=TABLE.dead == 0)
    with pytest.raises(ValueError, match="repeat the rows"):
        read("dead ~ x", weights="x")
