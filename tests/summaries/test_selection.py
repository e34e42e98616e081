import numpy as np
import pytest

from pymc_tgs import top_models
from pymc_tgs._summaries.credible import find_credible_sets
from tests.summaries.traces import NAMES, PIP, both_formats, dense, strict, tilted

pytestmark = strict


def block(r):
    return lambda positions: np.where(np.eye(len(positions)), 1.0, r)


def one_of(rng, probabilities, shape=(2, 2000)):
    return rng.multinomial(1, probabilities, size=shape)


@both_formats
def test_top_models_match_enumeration(build):
    table = top_models(build(**tilted()), 100)
    exact = [np.where(np.isin(NAMES, m), PIP, 1 - PIP).prod() for m in table["predictors"]]
    assert len(table) == 8
    assert table["predictors"][:3].tolist() == [("c",), ("b", "c"), ()]
    assert table["size"][:3].tolist() == [1, 2, 0]
    assert (abs(table["probability"] - exact) < 4 * table["mcse"]).all()


@both_formats
def test_two_effects_in_one_block_give_two_sets(build):
    rng = np.random.default_rng(0)
    gamma = np.concatenate([one_of(rng, [0.6, 0.3, 0.1]), one_of(rng, [0.5, 0.35, 0.15])], axis=2)
    sets = find_credible_sets(build(gamma), block(-0.8))
    assert sets["predictors"].tolist() == [(0, 1, 2), (3, 4, 5)]
    assert sets["lead"].tolist() == [0, 3]
    np.testing.assert_allclose(sets[["coverage", "purity"]], [[1, 0.8]] * 2, atol=1e-6)


@both_formats
def test_sets_use_the_weights_and_respect_purity(build):
    gamma = one_of(np.random.default_rng(1), [0.25] * 4)
    idata = build(gamma, gamma @ np.log([0.01, 0.28, 0.7, 0.01]), names=list("abcd"))
    sets = find_credible_sets(idata, block(0.9))
    assert sets["predictors"].tolist() == [("c", "b")]
    assert sets["coverage"].item() == pytest.approx(0.98, abs=0.003)  # 4 standard errors
    none = find_credible_sets(idata, block(0.3))
    assert none.empty
    assert list(none.columns) == list(sets.columns)


def test_few_draws_do_not_shrink_a_set():
    # 60 draws miss half of these 100 equal candidates, which all the same belong in the set.
    gamma = one_of(np.random.default_rng(2), [0.01] * 100, (2, 30))
    sets = find_credible_sets(dense(gamma, probability=np.full(gamma.shape, 0.01)), block(1.0))
    assert sets["size"].item() >= 95


def test_effects_that_cannot_be_told_apart_share_a_set():
    gamma = np.random.default_rng(3).permuted(np.tile([1, 1, 0, 0, 0, 0], (2, 2000, 1)), axis=2)
    # Four of the six miss both effects with probability 1/15, which is too often.
    assert find_credible_sets(dense(gamma), block(0.99))["size"].tolist() == [5]


@both_formats
def test_empty_model(build):
    idata = build(np.zeros((2, 20, 3), int))
    assert find_credible_sets(idata, block(1.0)).empty
    assert top_models(idata)["predictors"].tolist() == [()]


def test_bad_arguments():
    idata = dense(**tilted(draws=20))
    with pytest.raises(ValueError, match="coverage must be"):
        find_credible_sets(idata, block(1.0), coverage=95)
    with pytest.raises(ValueError, match="min_purity must be"):
        find_credible_sets(idata, block(1.0), min_purity=-1)
    with pytest.raises(ValueError, match="correlation returned shape"):
        find_credible_sets(idata, lambda positions: np.eye(7))
    with pytest.raises(ValueError, match="n must be"):
        top_models(idata, 0)


def test_coverage_has_the_precision_of_the_pips():
    """By chance, 3 of the 32 draws miss this set, and one has both of its members."""
    gamma = np.tile(np.eye(3, dtype=int)[[0, 1] * 8], (2, 1, 1))
    gamma[0, :3], gamma[1, 0, :2] = 0, 1
    idata = dense(gamma, probability=np.broadcast_to([0.58, 0.4, 0.001], gamma.shape))
    sets = find_credible_sets(idata, block(0.9))
    assert sets["predictors"].tolist() == [(0, 1)]
    assert sets["coverage"].item() == pytest.approx(0.98)
