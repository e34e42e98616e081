import datetime
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from scipy import sparse

import pymc_tgs as tgs
from pymc_tgs._regression.models.find import find_regression
from pymc_tgs._regression.tables.predictors import read_predictors

NAMES = ["height", "colour[green]", "colour[red]", "count", "size[L]", "wet"]
CODED = [
    [1.5, 0, 1, 3, 0, 1],
    [2.0, 0, 0, 1, 1, 0],
    [0.5, 1, 0, 4, 0, 0],
    [3.0, 0, 1, 1, 1, 1],
    [2.5, 0, 0, 5, 1, 1],
    [1.0, 0, 1, 9, 0, 0],
]
CLEAN = np.array([[0, 1], [2, 0], [1, 1]])


def test_a_mixed_frame_is_coded_and_left_unchanged(frame):
    before = frame.copy(deep=True)
    read = read_predictors(frame, "contrasts")
    assert list(read.names) == NAMES
    assert list(read.index) == list("uvwxyz")
    assert_array_equal(read.values, CODED)
    pd.testing.assert_frame_equal(frame, before)


def test_polars_gives_the_same_coding(frame):
    schema = {"size": pl.Enum(["XS", "S", "M", "L"]), "colour": pl.Categorical, "count": pl.Int128}
    read = read_predictors(
        pl.DataFrame(frame.to_dict("list"), schema_overrides=schema), "contrasts"
    )
    assert (list(read.names), read.index) == (NAMES, None)
    assert_array_equal(read.values, CODED)


@pytest.mark.slow
def test_polars_needs_no_pyarrow_and_is_not_imported():
    script = (
        "import sys; sys.modules['pyarrow'] = None\n"
        "from pymc_tgs._regression.tables.predictors import read_predictors\n"
        "assert 'polars' not in sys.modules\n"
        "import polars as pl\n"
        "print(read_predictors(pl.DataFrame({'a': [1, 2], 'b': ['x', 'y']}), 'contrasts')"
        ".values.tolist())"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout.strip() == "[[1.0, 0.0], [2.0, 1.0]]", result.stderr


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["int8", "uint16", "int64", "float32", "float64"])
def test_arrays_pass_through(dtype, order):
    X = CLEAN.astype(dtype, order=order)
    X.flags.writeable = False
    read = read_predictors(X)
    assert read.values is X
    assert isinstance(read.names, pd.RangeIndex)


def test_memory_maps_and_booleans_are_not_copied(tmp_path):
    mapped = np.memmap(tmp_path / "X", dtype=np.int8, mode="w+", shape=(3, 2))
    assert read_predictors(mapped).values is mapped
    flags = CLEAN > 0
    values = read_predictors(flags).values
    assert values.dtype == np.uint8 and np.shares_memory(values, flags)


@pytest.mark.parametrize(
    "X",
    [
        *(CLEAN.astype(dtype) for dtype in ["float16", "longdouble", ">f8", ">i2", object]),
        CLEAN.tolist(),
        np.ma.array(CLEAN),
        xr.DataArray(CLEAN, coords={"row": [4, 5, 6], "column": ["a", "b"]}),
        pd.DataFrame(CLEAN).astype("Float32"),
        pd.DataFrame(CLEAN).astype({0: pd.SparseDtype(int, 0)}),
        pd.DataFrame(CLEAN).map(Decimal),
        pl.DataFrame(CLEAN),
        {"a": CLEAN[:, 0], "b": pl.Series(CLEAN[:, 1])},
        [{"a": a, "b": b} for a, b in CLEAN],
        np.rec.fromarrays(CLEAN.T, names="a,b"),
    ],
)
def test_other_containers_give_the_clean_array(X):
    values = read_predictors(X).values
    assert_array_equal(values, CLEAN)
    assert values.dtype.isnative and values.dtype in (np.int16, np.int64, np.float32, np.float64)


@pytest.mark.parametrize("wrap", [list, np.array, pd.Series, pl.Series])
def test_one_dimension_is_one_column(wrap):
    assert_array_equal(read_predictors(wrap([1, 2, 4])).values, [[1], [2], [4]])


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "lil", "dok"])
def test_sparse_stays_sparse(layout):
    values = read_predictors(sparse.coo_array(CLEAN.astype("int8")).asformat(layout)).values
    assert (values.format, values.dtype) == ("csr" if layout == "csr" else "csc", np.int8)
    assert_array_equal(values.toarray(), CLEAN)


def test_sparse_repeats_are_summed_in_a_copy():
    X = sparse.csr_matrix(([1.0, 2.0, 3.0], [1, 0, 1], [0, 3, 3]), shape=(2, 2))
    assert read_predictors(X).values.data.tolist() == [2, 4]
    assert (X.data.tolist(), X.indices.tolist()) == ([1, 2, 3], [1, 0, 1])


def test_a_wide_frame_keeps_its_dtype_and_memory():
    X = pd.DataFrame(np.ones((6, 100_000), dtype=np.int8))
    values = read_predictors(X).values
    assert values.dtype == np.int8 and np.shares_memory(values, X.to_numpy())


@pytest.mark.parametrize(
    ("columns", "names"),
    [
        ([10, 20], [10, 20]),
        ([10, "a"], ["10", "a"]),
        ([0.5, 1.5], ["0.5", "1.5"]),
        (pd.MultiIndex.from_tuples([("a", 1), ("b", "")]), ["a_1", "b"]),
    ],
)
def test_names_survive_netcdf(columns, names, tmp_path):
    read = read_predictors(pd.DataFrame(CLEAN, columns=columns))
    xr.Dataset(coords={"predictor": read.names}).to_netcdf(tmp_path / "x.nc", engine="scipy")
    assert xr.load_dataset(tmp_path / "x.nc", engine="scipy").predictor.values.tolist() == names


@pytest.mark.parametrize(
    ("column", "cause"),
    [
        ([1, 2, np.nan, 4, 5, 6], r"missing values in 1 of 6 rows \(at 'w'\)"),
        (pd.array([1, None, 1, 1, 2, 2], dtype="Int8"), "missing"),
        (["a", None, "b", "a", "b", "a"], "missing"),
        (["a", " ", "b", "a", "b", "a"], "missing"),
        ([1, 2, -np.inf, 4, 5, 6], "infinite"),
        (["1,5", "2,5", "1", "2", "3", "4"], "numbers as text"),
        (["3.2", "?", "3.2", "1e-3", "3.2", "3.2"], "numbers as text"),
        ([1, 2, "n/a", 4, 5, 6], "mixes numbers with text"),
        (pd.date_range("2020", periods=6, tz="UTC"), "dates"),
        (pd.to_timedelta(range(6), unit="s"), "durations"),
        ([datetime.date(2020, 1, 1)] * 6, "dates"),
        (["2020-01-01", "2020-01-02"] * 3, "dates as text"),
        (list("abcdef"), "identifier"),
        (pd.Categorical(range(6)), "identifier"),
        (["a"] * 6, "only one level"),
        ([1j] * 6, "complex"),
        ([[1]] * 6, "type 'list'"),
    ],
)
def test_errors_name_the_column_and_the_cause(frame, column, cause):
    with pytest.raises(ValueError, match=f"Column 'bad' of X .*{cause}"):
        read_predictors(frame.assign(bad=column))


@pytest.mark.parametrize("name", ["id", "ID", "index", "Unnamed: 0", "patient_id", "PassengerId"])
def test_integer_identifiers_are_refused(name):
    with pytest.raises(ValueError, match=f"{name}.*identifier"):
        read_predictors(pd.DataFrame({name: range(9)}))


def test_real_integer_predictors_are_kept():
    X = pd.DataFrame(dict.fromkeys(["year", "lipid", "ACID", "price_index"], range(8)))
    assert read_predictors(X.assign(site_id=[1, 2] * 4)).values.shape == (8, 5)


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (pd.DataFrame(CLEAN, columns=["a", "a"]), "duplicate names: 'a'"),
        (pd.DataFrame({"c": ["x", "y"], "c[y]": [1, 2]}), "duplicate names after coding"),
        (np.empty((0, 2)), "no rows"),
        (pd.DataFrame(index=[1, 2]), "no columns"),
        (np.ones((2, 2, 2)), "shape"),
        (None, "NoneType"),
        ([[1, 2], [3]], "different lengths"),
        ([[1, 2], [3, np.nan]], "Column 1 .* missing"),
        ([[1, None], [3, 4]], "Column 1 .* missing"),
        (np.ma.masked_equal(CLEAN, 2), "masked.*row 1 of column 0"),
        (CLEAN * 1j, "complex"),
        (sparse.csr_array(CLEAN * 1j), "complex"),
        (CLEAN.astype(str), "numbers as text"),
        (CLEAN.astype("datetime64[D]"), "dates"),
        (pl.DataFrame({"a": [1, 2], "b": [1, None]}), "'b' .* missing"),
        (pl.DataFrame({"b": [True, None]}), "'b' .* missing"),
        (pl.DataFrame({"b": [datetime.date(2020, 1, 1)]}), "'b' .* dates"),
    ],
)
def test_malformed_input(X, message):
    with pytest.raises(ValueError, match=message):
        read_predictors(X)


@pytest.mark.parametrize(
    "levels",
    [
        ("Leeds", "LEEDS"),
        ("St. Ives", "St Ives"),
        ("New-York", "new_york"),
        ("New York", "New  York"),
    ],
)
def test_lookalike_levels(levels):
    table = pd.DataFrame({"city": levels * 4, "x": np.arange(8.0) % 3, "y": np.arange(8.0) ** 2})
    for formula in "y ~ city", "y ~ C(city)", "city ~ x", "y ~ x + (1 | city)":
        with pytest.raises(ValueError, match=r"'city'.*differ only by case"):
            tgs.spike_and_slab_from_formula(formula, table)
    with pytest.raises(ValueError, match=r"'city'.*differ only by case"):
        read_predictors(table)
    declared = read_predictors(table[["city"]].astype("category"))
    assert set(declared.coding.levels[0]) == set(levels)


@pytest.mark.parametrize("formula", [None, "y ~ city", "y ~ C(city)"])
@pytest.mark.parametrize(
    ("tidy", "typed"),
    [("Leeds", " Leeds\t"), ("Zürich", "Zu\u0308rich"), ("New York", "\ufeffNew\u00a0York")],
)
def test_spaces_around_a_level_and_its_unicode_form_change_nothing(tidy, typed, formula):
    def design(cities):
        table = pd.DataFrame({"city": cities * 3, "y": np.arange(9.0)})
        if formula is None:
            return read_predictors(table[["city"]])
        return find_regression(tgs.spike_and_slab_from_formula(formula, table)).design

    clean, found = design([tidy, tidy, "Ulm"]), design([typed, tidy, "Ulm"])
    assert found.coding.grouping.shown.equals(clean.coding.grouping.shown)
    assert_array_equal(found.values, clean.values)
    assert_array_equal(clean.coding.apply({"city": [typed, "Ulm "]}), clean.values[1:3])


@pytest.mark.filterwarnings("error")
def test_signs_and_decimal_points_tell_levels_apart():
    levels = ["A+", "A-", "A", "<5 km", ">5 km", "1.5 km", "15 km", "C", "C#", "-", "?"]
    read_predictors(pd.DataFrame({"kind": levels * 2}), "whole")


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1", "2.5", "n/a", "4"], "'n/a' in row 2"),
        (["1", "2", "3,5", "4"], "'3,5' in row 2"),
        ([1, "2", "?", 4], r"'\?' in row 2"),
        ([None] * 4, "is empty"),
        ([np.nan] * 4, "is empty"),
        ([" "] * 4, "is empty"),
    ],
)
def test_a_dirty_column_is_shown_by_its_bad_cell(cells, message):
    with pytest.raises(ValueError, match=f"'dose'.*{message}"):
        read_predictors(pd.DataFrame({"dose": cells, "age": [1.0, 2, 3, 5]}))
