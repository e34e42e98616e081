import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import sparse

from pymc_tgs._regression.tables.predictors import read_predictors


def test_new_rows_in_any_container(frame):
    read = read_predictors(frame, "contrasts")
    coding = pickle.loads(pickle.dumps(read.coding))
    shuffled = frame.iloc[:, ::-1].assign(extra=np.nan)
    for rows in (shuffled, pl.DataFrame(shuffled.to_dict("list")), frame.to_numpy(), read.values):
        assert_array_equal(coding.apply(rows), read.values)
    row = frame.iloc[2]
    for single in (frame.iloc[[2]], row, row.to_dict(), row.tolist(), read.values[2]):
        assert_array_equal(coding.apply(single), read.values[[2]])


@settings(derandomize=True, deadline=None, max_examples=25, database=None)
@given(st.data())
def test_any_rows_in_any_column_order_are_coded_as_in_training(data):
    labels = ["a", "b", "a", *data.draw(st.lists(st.sampled_from("abcd"), min_size=5, max_size=9))]
    X = pd.DataFrame({"t": labels, "x": np.arange(len(labels)) / 2, "c": pd.Categorical(labels)})
    rows = data.draw(st.lists(st.integers(0, len(X) - 1), min_size=1, max_size=5))
    read = read_predictors(X, "contrasts")
    new = X.iloc[rows][data.draw(st.permutations(list(X)))]
    assert_array_equal(read.coding.apply(new), read.values[rows])
    expected = pd.get_dummies(X.t, drop_first=True)
    assert_array_equal(read.values[:, : expected.shape[1]], expected)


def test_numeric_levels_are_coded_not_passed_through():
    coding = read_predictors(pd.DataFrame({"dose": pd.Categorical([1, 2, 1])}), "contrasts").coding
    for new in (np.array([[2], [1]]), pd.DataFrame({"dose": [2.0, 1.0]}), pd.Series([2, 1])):
        assert_array_equal(coding.apply(new), [[1], [0]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X: X.drop(columns="count"), "lacks the columns 'count'"),
        (lambda X: X.assign(colour="pink"), "'colour' .* unseen levels: 'pink'"),
        (lambda X: X.assign(size="M"), "'size' .* unseen levels: 'M'"),
        (lambda X: X.assign(colour=1), "'colour' .* numbers where the model had labels"),
        (lambda X: X.assign(height="tall"), "'height' .* held numbers"),
        (lambda X: X.assign(height=np.nan), "'height' .* missing"),
        (lambda X: X.assign(colour=None), "'colour' .* missing"),
        (lambda X: pd.concat([X, X.wet], axis=1), "duplicate names: 'wet'"),
        (lambda X: X.iloc[:0], "no rows"),
        (lambda X: np.ones((2, 3)), "3 columns, but the model expects 6"),
        (lambda X: np.full((2, 6), np.inf), "infinite"),
        (lambda X: sparse.csr_array(np.full((2, 6), np.nan)), "missing"),
    ],
)
def test_new_rows_that_do_not_fit(frame, change, message):
    with pytest.raises(ValueError, match=message):
        read_predictors(frame, "contrasts").coding.apply(change(frame))


def test_unnamed_columns_go_by_position():
    coding = read_predictors(np.eye(3)).coding
    assert_array_equal(coding.apply(pd.DataFrame({"c": [1], "b": [2], "a": [3]})), [[1, 2, 3]])
    assert_array_equal(coding.apply(sparse.eye(3)).toarray(), np.eye(3))
    assert coding.positions([2, 0], "always").tolist() == [0, 2]
    assert coding.per_column(pd.Series([1, 2, 3], index=[2, 1, 0]), "prior").tolist() == [3, 2, 1]


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        (None, []),
        ([], []),
        ("height", [0]),
        ("colour", [1, 2]),
        (("wet", "colour[red]", "colour"), [1, 2, 5]),
        (np.array([3, -1]), [3, 5]),
        (0, [0]),
        (np.arange(6) % 4 == 0, [0, 4]),
        (pd.Series({"wet": 0, "size": 1, "count": 0, "colour": 0, "height": 1}) > 0, [0, 4]),
    ],
)
def test_positions(frame, columns, expected):
    found = read_predictors(frame, "contrasts").coding.positions(columns, "always")
    assert found.tolist() == expected and found.dtype.kind == "i"


@pytest.mark.parametrize("columns", ["weight", "colour[blue]", 6, 1.5, [True, False], [True, 2]])
def test_bad_positions(frame, columns):
    with pytest.raises(ValueError, match=r"^always "):
        read_predictors(frame, "contrasts").coding.positions(columns, "always")


def test_labels_come_before_positions():
    coding = read_predictors(pd.DataFrame(np.eye(3), columns=[3, 2, 1])).coding
    assert coding.positions(1, "always").tolist() == [2]
    with pytest.raises(ValueError, match="always names 0"):
        coding.positions([0, 1], "always")
    nested = pd.DataFrame(np.eye(2), columns=pd.MultiIndex.from_tuples([("a", 1), ("a", 2)]))
    assert read_predictors(nested).coding.positions(("a", 2), "always").tolist() == [1]


def test_per_column(frame):
    coding = read_predictors(frame, "contrasts").coding
    by_name = {"wet": 5, "size[L]": 4, "count": 3, "colour": 2, "height": 1}
    for values in (by_name, pd.Series(by_name), [1, 2, 2, 3, 4, 5]):
        assert coding.per_column(values, "prior").tolist() == [1, 2, 2, 3, 4, 5]
    assert coding.per_column(0.25, "prior").tolist() == [0.25] * 6
    for values, message in [
        ({"wet": 1}, "no value for 'height'"),
        (by_name | {"colour[red]": 1}, "more than one value"),
        (by_name | {"other": 1}, "not a column"),
        ([1, 2], "each of the 6 predictors"),
        (np.nan, "missing"),
        ("0.1", "real numbers"),
    ]:
        with pytest.raises(ValueError, match=f"^prior .*{message}"):
            coding.per_column(values, "prior")
