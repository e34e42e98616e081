"""Loci that are large, from a case-control study, or paired with a panel."""

import warnings
from contextlib import suppress
from pathlib import Path

import arviz as az
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.special import expit

import pymc_tgs as tgs
from examples.benchmarks import loci
from pymc_tgs._fine_mapping import neighbours
from pymc_tgs._regression.models.find import find_regression
from tests.fine_mapping.test_summary import build, locus, sets_of, z_and_ld

silent = pytest.mark.filterwarnings("error::UserWarning")


@settings(max_examples=20)
@given(st.lists(st.integers(1, 190), min_size=3, max_size=12), st.integers(0, 100))
def test_blocks_keep_tight_clusters_whole_in_any_order(sizes, seed):
    rng = np.random.default_rng(seed)
    cluster = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    ld = np.where(cluster == cluster[:, None], -0.9, rng.uniform(-0.3, 0.3, [len(cluster)] * 2))
    blocks = neighbours.neighbourhoods(ld, np.arange(1, len(ld)))
    assert sorted(np.concatenate(blocks)) == list(range(1, len(ld)))
    assert max(map(len, blocks)) <= neighbours.LARGEST_BLOCK
    assert sum(len(set(cluster[block])) for block in blocks) == len(set(cluster[1:]))


def test_the_gram_matrix_is_the_covariance_of_the_smoothed_scores(monkeypatch):
    monkeypatch.setattr(neighbours, "LARGEST_BLOCK", 30)
    rng, (z, ld) = np.random.default_rng(0), z_and_ld(*locus(25, 100))
    z, extra, gram = z + rng.normal(0, 0.1, 100), 0.2 * (rng.random(100) < 0.1), ld.copy()
    found = neighbours.smooth(z, gram, extra, np.arange(100), 50.0, 1e5, lambda *_: None)
    blocks = neighbours.neighbourhoods(ld, np.arange(100))
    covariance = ld + np.diag(
        extra + np.maximum(found.fitted.errors, max(found.fitted.mismatch / 4, 1 / 50))
    )
    parts = [ld[np.ix_(b, b)] @ np.linalg.inv(covariance[np.ix_(b, b)]) for b in blocks]
    places = np.argsort(np.concatenate(blocks))
    smoother = block_diag(*parts)[np.ix_(places, places)]
    assert len(blocks) > 3 and np.ptp(found.fitted.errors) > 0
    assert_allclose(found.response, smoother @ z, atol=1e-5)
    assert_allclose(gram, smoother @ covariance @ smoother.T, atol=1e-5)


@silent
@pytest.mark.parametrize("kind", ["common factors", "sums"])
def test_an_effect_in_another_block_is_no_error(kind):
    rng, (X, noise) = np.random.default_rng(0), locus(3000, 700, rho=0.99, effect=0)
    if kind == "common factors":
        X = rng.normal(size=(3000, 30)) @ rng.normal(size=(30, 700)) + rng.normal(size=X.shape)
    if kind == "sums":
        X[:, 600] = (X[:, 10:200:10] - X[:, 11:200:10]).sum(axis=1) + 0.1 * X[:, 600]
    y = noise + X[:, 600] / X[:, 600].std()
    z, ld = z_and_ld(X, y)
    normal = find_regression(build(n=3000, z=z, ld=ld)).normal
    assert_allclose(normal.products / 2999, np.corrcoef(X.T, y)[-1, :-1], atol=1e-12)


def test_rounding_in_a_sum_of_variants_from_several_blocks_is_no_effect(monkeypatch):
    monkeypatch.setattr(neighbours, "LARGEST_BLOCK", 6)
    rng = np.random.default_rng(0)
    X = rng.normal(size=(5000, 4)).repeat(4, axis=1) + 0.1 * rng.normal(size=(5000, 16))
    X = np.column_stack([X, X[:, 4::4].sum(axis=1), X[:, 1] - X[:, 2] + X[:, 3]])
    z, ld = z_and_ld(X, rng.normal(size=5000))
    ld[16, 4] = ld[4, 16] = ld[4, 16] - 1e-8
    normal = find_regression(build(n=5000, z=z.round(2), ld=ld)).normal
    gain = normal.fit(np.arange(4, 17, 4), 5000.0).logp - normal.fit(np.arange(0), 5000.0).logp
    assert -np.inf < gain < 0


def test_effects_in_different_blocks_may_imply_too_much_together():
    z = np.where(np.arange(900) % 400 == 50, 10.0, 0.0)
    with pytest.raises(ValueError, match=r"R² = 1\.5"):
        build(n=100, z=z, ld=np.eye(900))


@pytest.fixture(scope="module")
def people():
    return loci.simulated_people(np.random.default_rng(1), 120)


def wald_statistics(X, causal, rng):
    """Of 100,000 people like those in X, with 2% cases, and their LD."""
    X, counts = (X - X.mean(axis=0)) / X.std(axis=0), np.full((len(X), 1), 100_000 // len(X))
    cases = rng.binomial(counts, expit(-4 + 0.45 * X[:, [causal]]))
    a, b = np.full(X.shape[1], -4.0), np.zeros(X.shape[1])
    for _ in range(40):
        risk = expit(a + b * X)
        weights, residuals = counts * risk * (1 - risk), cases - counts * risk
        s0, s1, s2 = ((weights * X**k).sum(axis=0) for k in range(3))
        g0, g1, det = residuals.sum(axis=0), (residuals * X).sum(axis=0), s0 * s2 - s1**2
        steps = np.array([s2 * g0 - s1 * g1, s0 * g1 - s1 * g0]) / det
        a, b = [a, b] + steps / np.maximum(10 * np.abs(steps[1]), 1)
    return b / np.sqrt(s0 / det), np.corrcoef(X.T)


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("causal", range(5, 120, 10))
def test_a_strong_effect_on_a_rare_disease_gives_one_set_and_no_outlier(people, causal):
    z, ld = wald_statistics(people["study"], causal, np.random.default_rng(causal))
    model = build(n=100_000, z=z, ld=ld)
    assert not tgs.ld_diagnostics(model)["outlier"].any()
    assert [causal in members for members in sets_of(model)] == [True]

    # An allele of a neighbour is flipped.
    other = np.argsort(-np.abs(ld[causal]) * (np.arange(len(z)) != causal))[0]
    z[other] *= -1
    if abs(ld[causal, other]) > 0.8:
        with pytest.warns(UserWarning, match="contradict"):
            assert tgs.ld_diagnostics(build(n=100_000, z=z, ld=ld))["outlier"].any()


@pytest.mark.parametrize("ld_size", ["study", 400])
def test_a_flipped_allele_makes_no_set_and_hides_none(ld_size):
    ld = 0.97 ** np.abs(np.subtract.outer(range(150), range(150)))
    z = 12 * ld[10] + 7 * ld[130]
    z[14] *= -1
    with pytest.warns(UserWarning, match="14 .*flipped") as caught:
        sets = sets_of(build(n=50_000, z=z, ld=ld, ld_size=ld_size))
    assert len(caught) == 1
    assert [members & {10, 14, 130} for members in sets] == [{10}, {130}]


@pytest.fixture(scope="module")
def regions():
    rng = np.random.default_rng(2)
    groups = [loci.simulated_people(rng, 150) for _ in range(30)]
    return [(loci.locus(people, 2, rng), loci.locus(people, 0, rng)) for people in groups]


def with_panel(region, name):
    ld, size = region.panels[name]
    with warnings.catch_warnings(action="ignore"):
        return build(n=loci.N, z=region.z.round(2), ld=ld, ld_size=size)


@pytest.mark.slow
def test_a_matching_panel_is_seldom_doubted(regions):
    models = [with_panel(region, "panel") for pair in regions for region in pair]
    assert sum(bool(tgs.ld_diagnostics(model).attrs["warnings"]) for model in models) <= 3


@pytest.mark.slow
def test_a_panel_from_another_population_gives_few_false_sets(regions):
    false = []
    for region in (region for pair in regions for region in pair):
        with suppress(ValueError):  # most are refused
            false += [not found & region.causal for found in sets_of(with_panel(region, "drifted"))]
    assert sum(false) <= 6  # one in ten loci


@silent
def test_a_weak_signal_beside_a_strong_one_is_found_with_a_panel():
    ld = 0.9 ** np.abs(np.subtract.outer(range(100), range(100)))
    z = 16 * ld[10] + 6 * ld[80]
    sets = sets_of(build(n=100_000, z=z, ld=ld, ld_size=400))
    assert [members & {10, 80} for members in sets] == [{10}, {80}]


def stored_locus(slab):
    X, y = locus(2000, 30, effect=0.3)
    z, ld = z_and_ld(X, y)[0].round(2), np.corrcoef(X[:25].T)
    with warnings.catch_warnings(action="ignore"):
        return build(n=2000, z=z, ld=ld, ld_size=25, slab=slab, slab_variance=0.05)


def test_a_stored_trace_suits_the_model_that_its_arguments_now_build():
    idata = az.from_netcdf(Path(__file__).parents[1] / "traces" / "format2_panel.nc")
    sets = tgs.credible_sets(idata, stored_locus("independent"), min_purity=0, coverage=0.5)
    assert len(sets) > 0


def test_a_trace_of_other_statistics_is_refused():
    z, ld = z_and_ld(*locus(2000, 10))
    idata = tgs.sample(build(n=2000, z=z, ld=ld), 5, tune=5, random_seed=1, progressbar=False)
    with pytest.raises(ValueError, match="another response"):
        tgs.credible_sets(idata, build(n=2000, z=-z, ld=ld))
