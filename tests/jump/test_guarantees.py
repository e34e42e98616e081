"""The guarantees of Zanella and Roberts (2019), on exact matrices of the compiled rates."""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.linalg import expm
from scipy.sparse.csgraph import breadth_first_order
from scipy.stats import binom

import pymc_tgs as tgs
from pymc_tgs._discrete.local_terms import LocalSource
from pymc_tgs._jump.pace import Pace
from pymc_tgs._jump.rule import flattened
from pymc_tgs._regression.sources.marginal import MarginalSource
from tests import exact
from tests.exact import fixed_prior
from tests.paths import inspector

EXPLORE = 1.5
BINARY = ["binary", "regression"]
CONSTRAINED = ["binary-forbidden", "three-valued-forbidden", "regression-forbidden"]
KINDS = [*BINARY, "three-valued", *CONSTRAINED]
VARIANTS = ["tgs", "wtgs"]


class Chain(NamedTuple):
    source: object
    states: np.ndarray
    f: np.ndarray  # from PyMC's logp
    rates: np.ndarray  # between states; a forbidden state's row is known only up to a factor
    Z: np.ndarray  # the total rate that the draws use

    @property
    def jumps(self):
        return self.rates / self.rates.sum(axis=1, keepdims=True)

    @property
    def generator(self):
        return self.rates - np.diag(self.rates.sum(axis=1))

    @property
    def weights(self):
        """1 / Z, with a mean of 1 under the jump chain."""
        return self.f @ self.Z / self.Z


def draw(source, x, flips, rng):
    return inspector(source).trial(source.target.layout.decode(x), Pace(True, flips, 0.0), rng)


def read_flip_walker(walker):
    page = walker.last["page"][0]
    rates = walker.rates[page, : len(walker.x)] * np.exp(
        np.nan_to_num(walker.pages["log_scale"][page], posinf=0)
    )
    moves = {(i, 1 - value): rates[i] for i, value in enumerate(walker.x)}
    return moves, walker.pages["total"][page] * np.exp(walker.pages["log_scale"][page])


def read_value_walker(walker):
    tree, moves = walker.rates, {}
    rates, total = tree.sums[len(tree.sums) // 2 :].copy(), tree.sums[1]
    if tree.urgency["forbidden"][0]:
        count, total = tree.urgency["count"][0], np.inf
        rates[:] = 0.0
        rates[tree.urgent[:count]] = np.exp(tree.log_rates[:count])
    for i, (old, start, count) in enumerate(
        zip(walker.x, walker.starts, walker.counts, strict=True)
    ):
        g = {v: flattened.py_func(walker.probability[start + v], count) for v in range(count)}
        del g[old]
        moves |= {(i, v): rates[i] * g[v] / sum(g.values()) for v in g}
    return moves, total


def read_chain(model, variant, explore=EXPLORE, count=2):
    """The rates out of every state that can be reached from the mode."""
    name = model.free_RVs[0].name
    named, f = exact.enumerate_model(model, **{name: range(count)})
    states = named[name].astype(np.int64)
    mode = {name: states[f.argmax()]}
    step = tgs.TemperedGibbs(variant=variant, explore=explore, model=model, initial_point=mode)
    (source,) = step._sources
    assert isinstance(source, MarginalSource if name == "gamma" else LocalSource)
    index = {tuple(x): k for k, x in enumerate(states)}
    rates, Z = np.zeros((len(f), len(f))), np.zeros(len(f))
    for k, x in enumerate(states):
        draw(source, x, 0, np.random.default_rng(0))
        with np.errstate(invalid="ignore"):  # a forbidden state with no way out has 0 · inf
            if name == "gamma":
                moves, Z[k] = read_flip_walker(source.scan._blocks["whole"].walker)
            else:
                moves, Z[k] = read_value_walker(source._walker)
        for (i, value), rate in moves.items():
            rates[k, index[(*x[:i], value, *x[i + 1 :])]] = rate
    kept = np.sort(breadth_first_order(rates > 0, f.argmax(), return_predecessors=False))
    assert f[kept].sum() == pytest.approx(1, abs=1e-12)
    return Chain(source, states[kept], f[kept], rates[np.ix_(kept, kept)], Z[kept])


def tabulated(log_mass):
    count, size = len(log_mass), log_mass.ndim
    with pm.Model() as model:
        x = pm.Categorical("x", np.ones(count) / count, shape=size)
        pm.Potential("mass", pt.constant(log_mass)[tuple(x[i] for i in range(size))])
    return model


def independent(q):
    with pm.Model() as model:
        pm.Bernoulli("x", q)
    return model


@cache
def chain_of(kind, variant):
    count, size = (3, 3) if kind.startswith("three") else (2, 4)
    if kind.startswith("regression"):
        model = fixed_prior(*exact.correlated_data(p=size), prior_inclusion=0.3)
        if kind in CONSTRAINED:
            with model:
                pm.Potential("two", pt.switch(pt.eq(model["gamma"].sum(), 2), 0.0, -np.inf))
        return read_chain(model, variant)
    log_mass = np.random.default_rng(0).normal(scale=1.5, size=(count,) * size)
    if kind in CONSTRAINED:
        log_mass[np.indices(log_mass.shape).sum(axis=0) != 2] = -np.inf
    return read_chain(tabulated(log_mass), variant, count=count)


def changed(chain):
    """By pair of states and coordinate: whether the two differ in that coordinate alone."""
    differs = chain.states[:, None] != chain.states
    return differs & (differs.sum(axis=2, keepdims=True) == 1)


def conditionals(chain):
    """f(x_i | x_-i), by state and coordinate."""
    return chain.f[:, None] / (chain.f[:, None] + np.einsum("abi,b->ai", changed(chain), chain.f))


def gibbs(chain, coordinates=slice(None)):
    """The transition matrix of random-scan Metropolised Gibbs on binary coordinates."""
    moves = changed(chain)[..., coordinates].mean(axis=2)
    moves = moves * np.minimum(1, chain.f / chain.f[:, None])
    return moves + np.diag(1 - moves.sum(axis=1))


def stationary(transitions):
    size = len(transitions)
    return np.linalg.solve((np.eye(size) - transitions + 1).T, np.ones(size))


def asymptotic_covariance(transitions, centred):
    """Of the means of the columns of ``centred``, by the Poisson equation."""
    law = stationary(transitions)
    solution = np.linalg.solve(np.eye(len(law)) - transitions + law, centred)
    covariance = (law * centred.T) @ (2 * solution - centred)
    return (covariance + covariance.T) / 2


def relaxation_time(generator, f):
    root = np.sqrt(f)
    symmetric = root[:, None] * generator / root
    return -1 / np.linalg.eigvalsh((symmetric + symmetric.T) / 2)[-2]


def jumps_to_relax(chain):
    return relaxation_time(chain.generator / (chain.f @ chain.Z), chain.f)


def gibbs_steps_to_relax(chain):
    return relaxation_time(gibbs(chain) - np.eye(len(chain.f)), chain.f)


def weight_variance(chain):
    return stationary(chain.jumps) @ (chain.weights - 1) ** 2


def distance(mass, f):
    return np.abs(mass / mass.sum() - f).sum() / 2


@pytest.mark.parametrize(("kind", "variant"), list(product(KINDS, VARIANTS)))
def test_the_jumps_are_reversible_for_f_times_z(kind, variant):
    chain = chain_of(kind, variant)
    law = stationary(chain.jumps)
    flow = law[:, None] * chain.jumps
    np.testing.assert_allclose(flow, flow.T, atol=1e-9)
    assert distance(law / chain.Z, chain.f) < 1e-8
    assert (law[chain.f == 0].sum() > 0.1) == (kind in CONSTRAINED)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_compiled_jump_follows_the_matrix(kind):
    chain, rng, repeats = chain_of(kind, "wtgs"), np.random.default_rng(0), 1000
    for k in (chain.f.argmax(), chain.f.argmin()):
        ends = [draw(chain.source, chain.states[k], 1, rng).last for _ in range(repeats)]
        ends = np.array([chain.source.target.layout.encode(end) for end in ends])
        counts = (ends[:, None] == chain.states).all(axis=2).sum(axis=0)
        law = binom(repeats, chain.jumps[k])
        assert np.minimum(law.cdf(counts), law.sf(counts - 1)).min() > 1e-6


@pytest.mark.parametrize("kind", BINARY)
def test_the_weights_have_a_variance_of_at_most_b_minus_one(kind):
    chain = chain_of(kind, "tgs")
    b = 2 * conditionals(chain).max()
    assert 0 < weight_variance(chain) <= b - 1 <= 1


def test_the_variance_of_the_weights_falls_with_independent_coordinates():
    sizes, q = np.array([1, 2, 4, 8]), 0.3
    variances = [weight_variance(read_chain(independent([q] * size), "tgs")) for size in sizes]
    assert (np.diff(variances) < 0).all()
    # With z = Z / size ≥ 1 / b, the variance is E[(z - 1)² / z] ≤ b Var(g / f) / size.
    assert (sizes * variances <= 2 * (1 - q) * (1 / (4 * q * (1 - q)) - 1)).all()


@pytest.mark.parametrize("count", [3, 8])
def test_skipping_jumps_that_stay_put_raises_the_bound_from_one_to_three(count):
    """The rate is g (1 - g) / f ≥ (1 - 1 / K²) / 4, and its mean is at most 1 - 1 / K."""
    chain = read_chain(tabulated(10 * np.eye(count)[0]), "tgs", count=count)
    assert 1 < weight_variance(chain) <= 4 * count / (count + 1) - 1
    # With those jumps put back, the weights are the paper's and have its bound.
    Z = chain.Z / (1 - flattened.py_func(chain.f, count))
    assert (chain.f @ Z) * (chain.f @ (1 / Z)) - 1 <= 1


@pytest.mark.parametrize("kind", BINARY)
def test_no_function_is_estimated_much_worse_than_by_gibbs(kind):
    chain = chain_of(kind, "tgs")
    b = 2 * conditionals(chain).max()
    # The indicators of all states but one span every function, up to a constant.
    centred = np.delete(np.eye(len(chain.f)) - chain.f, chain.f.argmax(), axis=1)
    centred /= np.sqrt(chain.f @ centred**2)
    tempered = asymptotic_covariance(chain.jumps, chain.weights[:, None] * centred)
    plain = asymptotic_covariance(gibbs(chain), centred) + (chain.f * centred.T) @ centred
    assert np.linalg.eigvalsh(b**2 * plain - tempered).min() > 0


@pytest.mark.parametrize(("kind", "variant"), list(product(KINDS[:2] + CONSTRAINED[:1], VARIANTS)))
def test_coordinates_are_updated_in_proportion_to_the_mean_of_eta(kind, variant):
    chain = chain_of(kind, variant)
    frequency = np.einsum("a,ab,abi->i", stationary(chain.jumps), chain.jumps, changed(chain))
    size = len(frequency)
    eta = chain.f @ chain.states + EXPLORE / size if variant == "wtgs" else np.ones(size)
    np.testing.assert_allclose(frequency, eta / eta.sum(), rtol=1e-7)


@pytest.mark.parametrize("q", [[0.02, 0.1, 0.3, 0.9], [0.4, 0.55, 0.99]])
def test_relaxation_times_of_independent_coordinates(q):
    """The paper's figures for TGS and wTGS are half of these."""
    q = np.array(q)
    plain, weighted = (read_chain(independent(q), variant, explore=0) for variant in VARIANTS)
    assert gibbs_steps_to_relax(plain) == pytest.approx(len(q) * max(q.max(), 1 - q.min()))
    assert jumps_to_relax(plain) == pytest.approx(2 * len(q) * (q * (1 - q)).max())
    assert jumps_to_relax(weighted) == pytest.approx(2 * q.sum() * (1 - q.min()))


@pytest.mark.parametrize(("p", "c", "h"), [(3, 1e2, 0.1), (3, 1e4, 0.02), (7, 1e4, 0.1)])
def test_a_collinear_block_costs_gibbs_most_and_wtgs_least(p, c, h):
    noise = np.random.default_rng(0).normal(size=(40, p + 2))
    basis = np.linalg.qr(noise - noise.mean(axis=0))[0]
    X, signal = basis[:, :p].copy(), basis[:, p]
    # Identical columns are never in one model here. As in the paper, these two can be.
    X[:, :2] = signal[:, None] + 1e-3 * X[:, :2]
    model = fixed_prior(X, 1.7 * signal + basis[:, -1], slab_variance=c, prior_inclusion=h)
    plain, weighted = (read_chain(model, variant, explore=0) for variant in VARIANTS)
    size = (weighted.f @ weighted.states).sum()
    # Each time is set by the rate of leaving the model that has just one of the two.
    assert gibbs_steps_to_relax(plain) == pytest.approx(np.sqrt(1 + c) * p * (1 - h) / h, rel=0.01)
    assert jumps_to_relax(plain) == pytest.approx(p, rel=0.01)
    assert size < jumps_to_relax(weighted) <= 2 * size


@pytest.mark.parametrize(("kind", "variant"), list(product(BINARY, VARIANTS)))
def test_only_the_continuous_time_kernel_composes_with_gibbs(kind, variant):
    chain = chain_of(kind, variant)
    other = gibbs(chain, slice(2, None))
    for mixture in (other @ chain.jumps, chain.jumps @ other):
        law = stationary(mixture)
        assert distance(law, chain.f) > 0.01
        assert distance(law / chain.Z, chain.f) > 0.01
    for duration in (0.1, 2.0):
        assert distance(stationary(expm(duration * chain.generator) @ other), chain.f) < 1e-8
