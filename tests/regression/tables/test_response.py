import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

from pymc_tgs._regression.models.keywords import Arguments
from pymc_tgs._regression.tables import response
from pymc_tgs._regression.tables.columns import read_rows
from pymc_tgs._regression.tables.predictors import read_predictors

X = pd.DataFrame({"a": [0.1, 0.2, 0.7, 0.4], "b": [1, 0, 0, 0]})
PREDICTORS = read_predictors(X)
Y = np.array([0.0, 1.0, 1.0, 0.0])


def read_response(y, predictors, family, trials=None):
    check = Arguments(family=family)._family.check
    return response.read_response(y, predictors, lambda y: check(y, {"trials": trials}))


@pytest.mark.parametrize(
    "y",
    [
        *(Y, Y.tolist(), Y[:, None], Y > 0, Y.astype(">f4"), Y.astype(object)),
        *(pd.Series(Y), pd.DataFrame(Y), pd.Series(Y > 0, dtype="boolean")),
        *(pl.Series("y", Y), pl.DataFrame({"y": Y > 0})),
    ],
)
def test_containers_give_a_fresh_vector(y):
    read = read_response(y, PREDICTORS, "bernoulli")
    assert (read.values.tolist(), read.values.dtype, read.labels) == (Y.tolist(), np.float64, None)
    assert read.values.flags.writeable and not np.shares_memory(read.values, np.asarray(y))


def test_two_labels(caplog):
    y = ["well", "ill", "ill", "well"]
    with caplog.at_level("INFO", logger="pymc.tgs"):
        read = read_response(y, PREDICTORS, "bernoulli")
    assert (read.labels, read.values.tolist()) == (("ill", "well"), [1, 0, 0, 1])
    assert "1 for 'well'" in caplog.text
    read = read_response(pd.Categorical(y, ["well", "dead", "ill"]), PREDICTORS, "bernoulli")
    assert (read.labels, read.values.tolist()) == (("well", "ill"), [0, 1, 1, 0])


@pytest.mark.parametrize("family", ["bernoulli", "binomial", "negative-binomial"])
def test_all_zero_is_allowed_even_beside_a_zero_column(family):
    read = read_response([0] * 4, read_predictors(X.assign(c=0)), family, np.ones(4))
    assert read.values.tolist() == [0] * 4


@pytest.mark.parametrize(
    ("y", "family", "message"),
    [
        ([1, None, 2, 3], "normal", "missing"),
        ([1, np.inf, 2, 3], "normal", "infinite"),
        ([1, 2, 3], "normal", "3 values, but X has 4 rows"),
        (np.ones((4, 2)), "normal", "single column"),
        ("a", "normal", "single column"),
        (pd.Series(Y)[::-1], "normal", "different indexes"),
        (["0", "1", "1", "0"], "bernoulli", "numbers as text"),
        ([2, 2, 2, 2], "normal", "constant"),
        (list("abca"), "bernoulli", "3 labels"),
        (list("aaaa"), "bernoulli", "only one label"),
        ([1, 2, 2, 1], "bernoulli", "0 or 1.* is 2 in row 1"),
        ([1, 2, 4, 1], "binomial", "at most trials"),
        ([1, 0.5, 2, 1], "binomial", "whole number"),
        ([1, -1, 2, 1], "negative-binomial", "non-negative"),
        (pd.Series(Y, name="a"), "normal", "'a' is also a column"),
        (X.a.to_numpy(), "normal", "'a' of X is identical to y"),
        (["yes", "no", "no", "no"], "bernoulli", "'b' of X is identical to y"),
        (Y, "weibull", "family must be one of"),
    ],
)
def test_bad_responses(y, family, message):
    with pytest.raises(ValueError, match=message):
        read_response(y, PREDICTORS, family, np.full(4, 3.0))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("container", [np.asarray, sparse.csc_array, sparse.csr_array])
def test_a_copy_in_an_unnamed_array_is_refused(container):
    values = np.random.default_rng(0).normal(size=(200, 30))
    y = values[:, 7].copy()
    predictors = read_predictors(container(values.astype(np.float32)))
    with pytest.raises(ValueError, match="Column 7 of X is identical"):
        read_response(y, predictors, "normal")
    y[-1] += 0.01
    read_response(y, predictors, "normal")


def test_rows():
    for scalar in (2, np.float32(2), np.array(2)):
        assert read_rows(scalar, 3, None, "offset").tolist() == [2, 2, 2]
    nullable = pd.Series(Y, index=pd.Index(range(4), dtype="Int64"))
    assert read_rows(nullable, 4, X.index, "offset").tolist() == Y.tolist()


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.nan, "weights has missing"),
        ([1], "weights has 1 values"),
        (pd.Series(Y, index=list("abcd")), "X and weights have different indexes"),
        ("2", "weights holds numbers as text"),
        (list("abab"), "weights must hold numbers"),
    ],
)
def test_bad_rows(values, message):
    with pytest.raises(ValueError, match=message):
        read_rows(values, 4, X.index, "weights")
