"""The model from summary statistics: exact ones, published ones, and what it says of them."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal, stats
from scipy.special import softmax

import pymc_tgs as tgs
from examples.benchmarks import loci
from pymc_tgs._fine_mapping import ld_checks, neighbours
from pymc_tgs._fine_mapping.ld_mismatch import Spectrum
from pymc_tgs._regression.models.find import find_regression
from tests.exact import all_models, assert_pips, run
from tests.paths import Path, path_of

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
silent = pytest.mark.filterwarnings("error::UserWarning")


QUICK = {"tune": 10, "chains": 1, "flips_per_draw": 100, "random_seed": 1, "progressbar": False}
build = partial(tgs.spike_and_slab_from_summary, ld_size="study")


def products(**arguments):
    """The names, and the cross-products of the columns and y that stand for the statistics."""
    normal = find_regression(build(**arguments)).normal
    xty = normal.products
    joint = np.block([[normal.design.given_gram, xty[:, None]], [xty, normal.squares]])
    return list(normal.design.names), joint


def sets_of(model):
    return list(map(set, tgs.credible_sets(tgs.sample(model, 200, **QUICK), model)["predictors"]))


def locus(n, p, seed=0, rho=0.95, effect=0.5):
    rng = np.random.default_rng(seed)
    X = signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=(n, p + 100)))[:, 100:]
    y = effect * (X[:, 2] - X[:, -2]) + rng.normal(size=n)
    return X - X.mean(axis=0), y - y.mean()


def z_and_ld(X, y):
    joint = np.corrcoef(X.T, y)
    r = joint[-1, :-1]
    return r * np.sqrt((len(y) - 2) / (1 - r**2)), joint[:-1, :-1]


def r_squared(joint, columns):
    xty = joint[-1, columns]
    return xty @ np.linalg.lstsq(joint[np.ix_(columns, columns)], xty)[0] / joint[-1, -1]


@pytest.fixture(params=[400, 24], ids=["one block", "several blocks"])
def blocks(request, monkeypatch):
    monkeypatch.setattr(neighbours, "LARGEST_BLOCK", request.param)


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(st.integers(3, 40), st.integers(3, 60), st.integers(0, 1000), st.booleans())
def test_cross_products_are_reproduced(n, p, seed, perfect):
    X, y = locus(n, p, seed)
    y = X[:, 2] - X[:, 1] / 2 if perfect else y
    X = np.column_stack([X, X[:, 0], np.zeros(n)])
    X *= 10 ** np.random.default_rng(seed).uniform(-8, 8, p + 2)
    _, joint = products(n=n, xtx=X.T @ X, xty=X.T @ y, yty=y @ y)
    real = np.column_stack([X, y])
    norms = np.linalg.norm(real, axis=0)
    assert (np.abs(joint - real.T @ real) <= 1e-11 * np.outer(norms, norms)).all()


@silent
def test_z_scores_are_t_statistics():
    X, y = locus(50, 20)
    fits = [stats.linregress(column, y) for column in X.T]
    z = [fit.slope / fit.stderr for fit in fits]
    assert_allclose(
        products(n=50, z=z, ld=np.corrcoef(X.T))[1], 49 * np.corrcoef(X.T, y), atol=1e-10
    )


@silent
def test_exact_statistics_of_a_large_locus_give_the_fits_of_the_raw_data():
    X, y = locus(300, 900)
    z, ld = z_and_ld(X, y)
    summary, raw = (
        find_regression(model).normal
        for model in (build(n=300, z=z, ld=ld), tgs.spike_and_slab(X, y))
    )
    models = map(np.array, ([2], [2, 898], [1, 2, 3, 450, 897, 898]))
    gaps = [summary.fit(active, 300.0).logp - raw.fit(active, 300.0).logp for active in models]
    assert np.ptp(gaps) < 1e-8


@pytest.mark.parametrize("store", [np.float32, lambda a: np.round(a, 6), lambda a: np.round(a, 4)])
@pytest.mark.parametrize(("n", "p"), [(2000, 60), (40, 39), (40, 40), (40, 41), (50, 300)])
@pytest.mark.parametrize("copies", [0, 30])
@silent
def test_rounded_files_give_nearly_the_same_fits(store, n, p, copies):
    X, y = locus(n, p)
    X = np.column_stack([X, np.repeat(X[:, :3], copies, axis=1)])
    z, ld = z_and_ld(X, y)
    for arguments in ({"z": z, "ld": ld}, {"xtx": X.T @ X, "xty": X.T @ y, "yty": y @ y}):
        _, joint = products(n=n, **{k: store(v) for k, v in arguments.items()})
        for columns in ([2], [2, p - 2], [2, 3, 20, p - 2]):
            fit, right = r_squared(joint, columns), r_squared(np.corrcoef(X.T, y), columns)
            # At n = p, a real direction as faint as the rounding is dropped, with about this much.
            assert fit == pytest.approx(right, abs=5e-4)


@silent
def test_names_are_aligned():
    ld = pd.DataFrame([[1, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 1]], list("abc"), list("abc"))
    z = pd.Series({"c": 3.0, "a": 1.0, "b": 2.0})
    names, joint = products(n=102, z=z, ld=ld.loc[list("bca")])
    assert names == list("abc")
    assert find_regression(build(n=102, z=z, ld=ld, always="c")).inclusion.forced.tolist() == [2]
    assert_allclose(joint[:-1, :-1] / 101, ld, atol=1e-12)
    assert_allclose(joint[-1, :-1] / 101, [1, 2, 3] / np.sqrt([101, 104, 109]))
    with pytest.warns(UserWarning, match="Dropped") as caught:
        names, joint = products(n=102, z=z.rename({"c": "d"}), ld=ld)
    assert [str(w.message).split(": ")[1][:3] for w in caught] == ["'c'", "'d'"]
    assert names == list("ab")
    assert_allclose(joint[-1, :-1] / 101, [1, 2] / np.sqrt([101, 104]))


@pytest.mark.filterwarnings("ignore:Dropped")
def test_a_wide_matrix_is_aligned_too():
    rng, (z, ld) = np.random.default_rng(0), z_and_ld(*locus(100, 1100))
    labels, kept = [f"rs{j}" for j in range(1100)], np.flatnonzero(rng.random(1100) < 0.9)
    frame = pd.DataFrame(ld, labels, labels).iloc[rng.permutation(1100)]
    _, joint = products(n=100, z=pd.Series(z, labels).iloc[rng.permutation(kept)], ld=frame)
    assert_allclose(joint[:-1, :-1] / 99, ld[np.ix_(kept, kept)], atol=1e-12)


@silent
def test_beta_and_se_and_a_fractional_n():
    z, ld = z_and_ld(*locus(200, 8))
    se = np.linspace(0.1, 2, 8)
    labelled = pd.Series(z * se, list("abcdefgh"))[::-1]
    frame = pd.DataFrame(ld, list("abcdefgh"), list("abcdefgh"))
    _, joint = products(n=200.5, beta=labelled, se=se[::-1], ld=frame)
    assert_allclose(joint[-1, :-1] / 199.5, z / np.sqrt(z**2 + 198.5))


@pytest.mark.parametrize("diagonal", [np.nan, 1.0])
def test_monomorphic_variants_and_missing_statistics_keep_their_places(diagonal):
    z, ld = z_and_ld(*locus(200, 8))
    kept = [0, 2, 3, 5, 6, 7]
    _, expected = products(n=200, z=z[kept], ld=ld[np.ix_(kept, kept)])
    ld[1], ld[:, 1], z[4] = np.nan, np.nan, np.nan
    ld[1, 1] = diagonal
    with pytest.warns(UserWarning, match=r"\(monomorphic\): 1\.|statistics: 4\.") as caught:
        _, joint = products(n=200, z=z, ld=ld)
    assert len(caught) == 2
    assert_allclose(joint, np.insert(np.insert(expected, [1, 3], 0, 0), [1, 3], 0, 1))


@pytest.mark.parametrize("blank", [np.nan, 0.0])
@pytest.mark.parametrize("given", ["z", "beta"])
def test_strong_signals_that_the_panel_lacks_are_named(blank, given):
    z, ld = np.array([1.0, 6.0, 0.5, -18.0, 2.0, 9.0]), np.diag([blank] * 2 + [1, blank, blank, 1])
    ld[[0, 1, 3, 4]] = ld[:, [0, 1, 3, 4]] = blank
    statistics = {"z": z} if given == "z" else {"beta": z / 100, "se": np.full(6, 0.01)}
    with pytest.raises(ValueError, match=r"strong signals: 3, 1, with \|z\| up to 18\."):
        build(n=10_000, ld=ld, **statistics)
    labelled = {name: pd.Series(values, list("abcdef")) for name, values in statistics.items()}
    with pytest.raises(ValueError, match="strong signals: 'd', 'b',"):
        build(n=10_000, ld=pd.DataFrame(np.eye(2), list("cf"), list("cf")), **labelled)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("slab", ["g-prior", "independent"])
@pytest.mark.parametrize("ld_size", ["study", 40])
def test_against_enumeration(slab, ld_size, monkeypatch):
    monkeypatch.setattr(ld_checks, "require_fit", lambda *_: None)
    n, c = np.array([900, 900, 800, 900, 900, 900]), 900 if slab == "g-prior" else 0.05
    X, y = locus(900, 6, rho=0.8, effect=0.3)
    z, ld = z_and_ld(X, y)[0], np.corrcoef(X[:40, [0, 0, 2, 3, 4, 5]].T)  # falsely tied twins
    model = build(n=n, z=z, ld=ld, ld_size=ld_size, slab=slab, slab_variance=c)
    ld_size = ld_size != "study" and ld_size
    scores = np.sqrt(899) * z / np.sqrt(z**2 + n - 2)
    fitted = Spectrum(scores, ld.copy(), 900 / n - 1).fit(ld_size or np.inf)
    assert fitted.mismatch == tgs.ld_diagnostics(model).attrs["mismatch"] > 0
    inverse = np.linalg.inv(ld + np.diag(900 / n - 1 + fitted.errors))
    gram, xty = 899 * ld @ inverse @ ld, np.sqrt(899) * ld @ inverse @ scores
    size = ld_size and min(ld_size, 0.15 * (20 + fitted.explained) / fitted.mismatch)

    def logp(chosen):
        part, b = gram[np.ix_(chosen, chosen)], xty[chosen]
        if slab == "independent":
            shrink, explained = 1, b @ np.linalg.solve(part + np.eye(len(b)) / c, b)
            penalty = np.linalg.slogdet(np.eye(len(b)) + c * part)[1] / 2
        elif chosen[0] and chosen[1]:
            return -np.inf
        else:
            shrink, explained = c / (1 + c), b @ np.linalg.solve(part, b)
            penalty = len(b) * np.log1p(c) / 2
        if ld_size and explained > 0.7 * size:
            explained = size * (0.7 + np.log(explained / size + 0.3))
        return -899 / 2 * np.log(899 - shrink * explained) - penalty

    exact = softmax([logp(gamma > 0) for gamma in all_models(6)]) @ all_models(6)
    step = tgs.TemperedGibbs(model=model, flips_per_draw=200)
    assert Path.REGRESSION in path_of(step)
    assert_pips(run(model, step, 300), exact)


@settings(max_examples=40)
@given(st.integers(0, 1000), st.sampled_from([0, 0.5, 0.99]), st.sampled_from([0.05, 0.3, 3]))
def test_exact_statistics_have_no_mismatch_however_strong_or_many_the_effects(seed, rho, size):
    X, y = locus(2000, 60, seed, rho, size)
    y = y + X @ np.random.default_rng(seed).normal(0, size * (seed % 2), 60)
    z, ld = z_and_ld(X, y)
    assert tgs.ld_diagnostics(build(n=2000, z=z, ld=ld)).attrs["mismatch"] == 0


@pytest.mark.parametrize("gap", [0.01, 0.1, 2])
def test_tied_variants_whose_scores_differ_share_one_set(gap, blocks):
    X, y = locus(5000, 40, rho=0, effect=0)
    X[:, 11] = X[:, 10]
    z, ld = z_and_ld(X, y + 0.2 * X[:, 10])
    z[11] -= gap
    assert sets_of(build(n=5000, z=z, ld=ld)) == [{10, 11}]


@pytest.fixture(scope="module")
def regions():
    rng = np.random.default_rng(0)
    return [loci.locus(loci.simulated_people(rng, 150), 2, rng) for _ in range(8)]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rounded", "panel"])
@pytest.mark.parametrize("width", [150, 900])
@pytest.mark.filterwarnings("error::UserWarning", "ignore:A chain is stuck in one of several")
def test_published_statistics_give_true_sets(kind, width):
    rng, hits = np.random.default_rng(0), []
    for region in [loci.locus(loci.simulated_people(rng, width), 2, rng) for _ in range(8)]:
        ld, size = (region.own, "study") if kind == "rounded" else region.panels["panel"]
        model = build(n=loci.N, z=region.z.round(2), ld=ld.astype(np.float32), ld_size=size)
        hits += [bool(members & region.causal) for members in sets_of(model)]
    assert len(hits) >= 8
    assert stats.binomtest(sum(hits), len(hits), 0.95, "less").pvalue > 1e-3


@silent
def test_ld_that_does_not_fit_is_refused(regions):
    region = max(regions, key=lambda region: np.abs(region.z).max())
    (panel, size), z = region.panels["panel"], region.z.round(2)
    drifted = region.panels["drifted"][0]
    build(n=loci.N, z=z, ld=region.own.round(3))
    build(n=loci.N, z=z, ld=panel, ld_size=size)
    for arguments, message in [
        ({"z": z, "ld": panel}, "as ld_size"),
        ({"z": z * np.isfinite(drifted.diagonal()), "ld": drifted, "ld_size": size}, "ancestry"),
        ({"z": z, "ld": region.own**2}, "looks like r²"),
        ({"z": np.roll(z, 1), "ld": panel, "ld_size": size}, "same order"),
    ]:
        with pytest.raises(ValueError, match=message):
            build(n=loci.N, **arguments)


@silent
@pytest.mark.parametrize("rho", [0.9, 0.99, 0.9999])
@pytest.mark.parametrize("effects", [[1, -1], [1, 1, -2], [1, -1, 0, 0, 1, -1]])
@pytest.mark.parametrize("twins", [0, 10])
def test_exact_statistics_of_effects_that_cancel_keep_their_cross_products(rho, effects, twins):
    rng = np.random.default_rng(3)
    X = rng.normal(size=(3000, 6)).repeat(8, axis=1) * rho**0.5
    X += (1 - rho) ** 0.5 * rng.normal(size=X.shape)
    X = (
        np.column_stack([X, X[:, 20 : 20 + twins]])
        - X.mean(axis=0)[[*range(48), *range(20, 20 + twins)]]
    )
    y = X[:, 4 : 4 + len(effects)] @ effects * 0.12 / (1 - rho) ** 0.5 + rng.normal(size=3000)
    y, (z, ld) = y - y.mean(), z_and_ld(X, y)
    assert_allclose(products(n=3000, z=z, ld=ld)[1], 2999 * np.corrcoef(X.T, y), atol=1e-7)
    joint = products(n=3000, xtx=X.T @ X, xty=X.T @ y, yty=y @ y)[1]
    assert_allclose(joint, 2999 * np.cov(X.T, y), atol=1e-7)
    if rho == 0.9:  # rounding is then far smaller than what tells the variants apart
        assert {4} in sets_of(build(n=3000, z=z.round(2), ld=ld))


@silent
@pytest.mark.parametrize("size", [0.5, 1, 2])
@pytest.mark.parametrize("rho", [0.9, 0.97])
def test_three_effects_that_look_like_one_stray_score(rho, size):
    X, noise = locus(5000, 10, rho=rho, effect=0)
    z, ld = z_and_ld(X, y := noise + size * X[:, 2:5] @ [1, -2, 1])
    assert_allclose(products(n=5000, z=z, ld=ld)[1], 4999 * np.corrcoef(X.T, y), atol=1e-7)


@pytest.mark.parametrize(("factor", "flipped"), [(-1, True), (0.5, False)])
@silent
def test_a_variant_that_contradicts_its_neighbours_is_named(factor, flipped, blocks):
    ld = 0.97 ** np.abs(np.subtract.outer(range(30), range(30)))
    z = pd.Series(12 * ld[10], [f"rs{j}" for j in range(30)])
    build(n=500_000, z=z, ld=ld)
    z["rs14"] *= factor
    with pytest.warns(UserWarning) as caught:
        table = tgs.ld_diagnostics(build(n=500_000, z=z, ld=ld))
    assert "neighbours in ld: 'rs14' (z =" in str(caught[0].message)
    assert table.index[table["outlier"]].tolist() == ["rs14"]
    assert table["flipped"].sum() == flipped
    assert table.loc["rs14", "expected_z"] == pytest.approx(12 * ld[10, 14], abs=0.2)


@silent
def test_a_variant_from_fewer_people_is_no_second_signal():
    ld = 0.97 ** np.abs(np.subtract.outer(range(30), range(30)))
    n = np.where(np.arange(30) == 14, 25_000, 100_000)
    z = 20 * ld[10] * np.sqrt(n / 100_000) + (n < 100_000)
    assert sets_of(build(n=n, z=z, ld=ld)) == [{10}]


def test_sample_many_takes_loci_and_passes_on_their_warnings():
    z, ld = z_and_ld(*locus(2000, 10))
    tasks = {
        "a": {"z": z, "ld": ld},
        "b": {"z": np.append(z[:-1], np.nan), "ld": ld},
        "c": {"z": z},
    }
    with pytest.warns(UserWarning, match="Task 'b': .* missing"):
        results = {
            r.key: r
            for r in tgs.sample_many(
                tasks, model_kwargs={"n": 2000, "ld_size": "study"}, draws=50, **QUICK
            )
        }
    assert "Got z" in str(results["c"].error)
    sets = tgs.credible_sets(results["a"].idata, build(n=2000, **tasks["a"]))
    assert sorted(sets["lead"]) == [2, 8]


@silent
def test_real_effects_raise_no_alarm():
    for seed in range(10):
        z, ld = z_and_ld(*locus(5000, 20, seed, effect=2))
        build(n=5000, z=z.round(4), ld=ld.round(4))


PAIR = {"n": 100, "z": [1, 2], "ld": np.eye(2)}
GRAM = {"n": 100, "xtx": np.eye(2), "xty": [0.1, 0.2], "yty": 1}
INDEFINITE = [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (PAIR | {"ld": np.ones((2, 3))}, "square"),
        (PAIR | {"ld": [[1, 0.5], [0, 1]]}, "not symmetric"),
        (PAIR | {"ld": 2 * np.eye(2)}, "1 on its diagonal"),
        (PAIR | {"ld": [[1, np.nan], [np.nan, 1]]}, "ld has missing"),
        (PAIR | {"z": None, "beta": [1, 1], "se": [1, 0]}, "se must be positive, and is not for 1"),
        *((PAIR | {"ld_size": size}, "ld_size must") for size in (0.1, None, "own", True, np.inf)),
        (PAIR | {"n": [100, 2]}, "n must be at least 3"),
        (PAIR | {"z": [np.nan, np.nan]}, "No variant"),
        (PAIR | {"z": [1, np.inf]}, "z has infinite"),
        (PAIR | {"z": [1, 2, 3]}, "3 values"),
        (PAIR | {"z": [1, 2, 3], "ld": INDEFINITE}, r"far from positive semi-definite.* -0\.8,"),
        (PAIR | {"z": None}, "Got ld"),
        (PAIR | {"yty": 1}, "Got z, ld, yty"),
        *((PAIR | {"n": n}, "n must be") for n in (2, np.nan, np.inf, "9", None)),
        (GRAM | {"yty": 0}, "yty must be"),
        (GRAM | {"yty": 0.025}, "R² = 2,"),
        (GRAM | {"xtx": np.diag([1, -1])}, "not positive semi-definite"),
        (GRAM | {"xtx": np.diag([1, 0])}, "1 is constant"),
    ],
)
def test_errors(arguments, message):
    with pytest.raises(ValueError, match=message):
        build(**arguments)


def test_asymmetry_is_named_wherever_it_is():
    ld = np.eye(150)
    ld[70, 140] = 0.5
    with pytest.raises(ValueError, match="entries for 70 and 140 differ"):
        build(z=np.zeros(150), ld=ld, n=1000)
