"""Run the model of a seed through ``pm.sample``, and compare the draws with the exact answer."""

import time
import warnings
from typing import NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from scipy import stats
from scipy.special import logsumexp

import pymc_tgs as tgs
from tests.exact import INTERPRET, estimate, run, values
from tests.generated import (
    continuous,
    general,
    integers,
    marginal,
    predictor,
    regression,
    summed,
    textbook,
)
from tests.generated import states as hidden
from tests.generated.case import Redraw, discrete_part, flat
from tests.generated.partner import partner_of
from tests.paths import Path, path_of

# A seed's family is its place in this cycle.
FAMILIES = [general, textbook, marginal, general, continuous, general, predictor]
FAMILIES += [general, textbook, marginal, general, continuous, integers, integers]
BY_MILLION = {1: regression, 2: hidden, 3: summed}  # each of these millions has one family
COMPILED_EVERY = 37  # coprime with the cycle, so that every family gets its turn
CHAINS = 2
DRAWS = (500, 3_000, 18_000)  # the first with enough effective draws is the one judged
LEAST_EFFECTIVE = 200

# For each comparison. At some 50 a model, 2,000 right models give 0.02 false alarms.
FALSE_ALARM = 2e-7
THRESHOLD = stats.t.isf(FALSE_ALARM / 2, 25 * CHAINS - 1)
# Batches say nothing of an event that was never seen. One of probability RARE / n is missed by
# n independent draws with the chance FALSE_ALARM.
RARE = -np.log(FALSE_ALARM)


class Result(NamedTuple):
    seed: int
    family: str
    description: str
    path: str
    problem: str | None
    seconds: float

    def __str__(self):
        return (
            f"seed {self.seed} ({self.family}): {self.problem}\n"
            f"    model: {self.description}\n    path: {self.path}"
        )


def family_of(seed):
    return BY_MILLION.get(seed // 10**6, FAMILIES[seed % len(FAMILIES)])


def generate(seed):
    rng, family = np.random.default_rng(seed), family_of(seed)
    while True:
        try:
            return family.draw(rng)
        except Redraw:
            continue


def check(seed, samples=True):
    """Unless it ``samples``, only a summed logp is checked, which needs no compiling."""
    family = family_of(seed).__name__.rpartition(".")[2]
    start, compiled = time.process_time(), seed % COMPILED_EVERY == 0
    description, path = "not built", "none"
    with (
        pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""),
        warnings.catch_warnings(action="ignore"),
        np.errstate(all="ignore"),
    ):
        try:
            case = generate(seed)
            description = f"{case.description}; {case.options}"
            compiled = samples and (compiled or case.costly)
            step = build_step(case, None if compiled else INTERPRET)
            # This path remembers no states, so compiling is cheaper than interpreting.
            if step and not compiled and Path.PREDICTOR in path_of(step):
                step, compiled = build_step(case, None), True
            description += "; compiled" * compiled
            path = str(path_of(step).name) if step else "refused"
            problem = step and (sample_and_compare if samples else sum_disagrees)(case, step, seed)
            if step and case.path not in path_of(step):
                problem = f"the path is not that of {case.path!r}"
            if problem and family != "summed" and not case.is_sampled and not twins_agree(case):
                problem = f"the generator's density is not PyMC's logp, so: {problem}"
        except Exception as error:
            problem = f"{type(error).__name__}: {str(error)[:300]}"
    return Result(seed, family, description, path, problem, time.process_time() - start)


def build_step(case, compile_kwargs):
    """The step, or None if it rightly refuses."""
    vars = None if case.step is tgs.TemperedGibbs else case.model.free_RVs
    try:
        return case.step(vars, model=case.model, compile_kwargs=compile_kwargs, **case.options)
    except ValueError as error:
        if case.may_refuse and "not normal" in str(error):
            return None
        raise


def sample_and_compare(case, step, seed):
    discrete = case.model.discrete_value_vars
    if left := [var.name for var in discrete if var not in step.vars]:
        return f"the step leaves out {', '.join(left)}"
    # Each chain starts at an exact draw, so no burn-in can bias a right sampler.
    rng = np.random.default_rng(seed)
    starts = rng.choice(len(case.log_density), CHAINS, p=case.probability)
    starts = [{name: states[i] for name, states in case.states.items()} for i in starts]
    share = 0.25 if case.is_sampled else 1  # interpreted NUTS is slow
    for draws in (int(share * count) for count in DRAWS):
        steps = [step, partner] if (partner := partner_of(step, case)) else step
        idata = run(
            case.model, steps, draws, 16 if case.is_sampled else 50, CHAINS, seed, initvals=starts
        )
        effective, problem = compare(case, idata)
        is_doubtful = problem and draws < DRAWS[0]  # so short a run's batches understate its error
        if effective >= share * LEAST_EFFECTIVE and not is_doubtful:
            return problem
    return f"too noisy: {effective:.0f} effective draws of {CHAINS * draws}"


def sum_disagrees(case, step, seed):
    """Where the summed logp is not the exact one, or its gradient not its slope.

    The two are compared between points that differ only in the real variables that have a grid.
    """
    (source,) = (source for source in step._sources if hasattr(source, "labels"))
    model, rng, labels = case.model, np.random.default_rng(seed), source.target.layout.slices
    rows, gaps = rng.choice(len(case.log_density), 5, p=case.probability), []
    for row in rows:
        given = {k: x[row if x.dtype.kind == "f" else rows[0]] for k, x in case.states.items()}
        is_same = [
            (flat(x) == np.ravel(given[k])).all(1)
            for k, x in case.states.items()
            if k not in labels
        ]
        point = step._snapshot.point | given
        for name in given.keys() - step._snapshot.point.keys():
            rv = model[name]
            value = model.rvs_to_transforms[rv].forward(pt.as_tensor(given[name]), *rv.owner.inputs)
            point[model.rvs_to_values[rv].name] = value.eval()
        function, at = source.logp.given(point), source.reals.pack(point)
        (logp, slope), step_size = function(at), 1e-4 * rng.normal(size=len(at))
        change = (function(at + step_size)[0] - function(at - step_size)[0]) / 2
        if not np.isclose(slope @ step_size, change, rtol=1e-2, atol=1e-7):
            return f"the gradient gives {slope @ step_size:.4g} for a change of {change:.4g}"
        gaps.append(logp - logsumexp(case.log_density[np.all(is_same, axis=0)]))
    is_comparable = not {"beta", "y_unobserved"} & set(model.named_vars)  # they have no grid
    return f"the summed logp is off by {gaps}" if is_comparable and np.ptp(gaps) > 1e-6 else None


def features(points, reference):
    """Functions of a state with values in [0, 1]: marginals, and products of neighbours."""
    found, scaled = {}, {}
    for name, known in reference.items():
        for i, x in enumerate(flat(points[name]).T):
            if known.dtype.kind == "f":
                label, unit = f"tanh({name}[{i}])", np.tanh(x)
                found[f"(1 + {label}) / 2"], found[f"{label}²"] = (1 + unit) / 2, unit**2
                scaled[label] = (1 + unit) / 2
            else:
                low, high = known.min(), known.max()
                found |= {f"{name}[{i}] = {v}": x == v for v in range(low, high + 1)}
                scaled[f"{name}[{i}]"] = (x - low) / max(high - low, 1)
    labels = list(scaled)
    for gap in (1, 2):
        for one, other in zip(labels, labels[gap:], strict=False):
            found[f"scaled {one} * {other}"] = scaled[one] * scaled[other]
    return found


def rao_blackwellised(case, idata):
    """The step's own probabilities, which are far more precise, by the feature they estimate."""
    for name, known in case.states.items():
        if known.dtype.kind == "f" or known.min() != 0:
            continue
        if f"{name}_probability" in idata["sample_stats"]:
            ones = values(idata, f"{name}_probability", "sample_stats")
            if f"{name}_correction" in idata["sample_stats"]:
                ones = ones + values(idata, f"{name}_correction", "sample_stats")
            for i in range(known[0].size):
                yield f"{name}[{i}] = 1", ones.reshape(*ones.shape[:2], -1)[..., i]
        elif f"{name}_value_probability" in idata["sample_stats"]:
            table = values(idata, f"{name}_value_probability", "sample_stats")
            table = table.reshape(*table.shape[:2], known[0].size, -1)
            for i, v in np.ndindex(known[0].size, min(table.shape[-1], known.max() + 1)):
                yield f"{name}[{i}] = {v}", table[..., i, v]


def compare(case, idata):
    """The effective number of draws, and the worst disagreement if there is one."""
    draws = {name: np.concatenate(values(idata, name)) for name in case.states}
    probability = case.probability
    kept = probability > 1e-12
    at_states = features({k: states[kept] for k, states in case.states.items()}, case.states)
    exact = {label: probability[kept] @ f for label, f in at_states.items()}
    variance = np.array([probability[kept] @ (f - exact[k]) ** 2 for k, f in at_states.items()])

    series = [(k, "draws", f.reshape(CHAINS, -1)) for k, f in features(draws, case.states).items()]
    series += [(k, "sample_stats", f) for k, f in rao_blackwellised(case, idata)]
    mean, error = estimate(idata, np.stack([f for *_, f in series], axis=-1).astype(float))
    if not np.isfinite(mean).all():
        return np.inf, "the draws, weights or probabilities are not finite"
    common = np.flatnonzero(variance >= min(0.02, variance.max()))
    effective = min(series[0][2].size, *(variance[common] / error[common] ** 2))
    if (state := forbidden_draw(case, draws, idata)) is not None:
        return np.inf, f"the forbidden state {state} was drawn"

    truth = np.array([exact[label] for label, *_ in series])
    is_common = case.is_sampled & (np.abs(truth - 0.5) < 0.4)  # then no event can have been missed
    excess = np.abs(mean - truth) / (
        THRESHOLD * error + np.where(is_common, 0.01, RARE / effective)
    )
    i = excess.argmax()
    label, origin, _ = series[i]
    problem = f"{label} has the mean {truth[i]:.4f}; {origin} give {mean[i]:.4f} ± {error[i]:.4f}"
    return effective, problem if excess[i] > 1 else None


def forbidden_draw(case, draws, idata):
    names = [name for name, states in case.states.items() if states.dtype.kind != "f"]
    if not names:
        return None
    states, drawn = discrete_part(case.states, names), discrete_part(draws, names)
    log_weight = values(idata, "log_weight", "sample_stats").reshape(len(drawn), -1).sum(axis=1)
    drawn = drawn[log_weight > log_weight.max() - 20]  # an enumeration may leave out far tails
    low = min(states.min(), drawn.min())
    digits = (max(states.max(), drawn.max()) - low + 1) ** np.arange(states.shape[1])
    is_allowed = np.isin(
        (drawn - low) @ digits, (states[case.log_density > -np.inf] - low) @ digits
    )
    return None if is_allowed.all() else drawn[is_allowed.argmin()]


def twins_agree(case):
    """Whether the NumPy density is the model's, so that a disagreement is the sampler's fault."""
    logp, rng = case.model.compile_logp(**INTERPRET), np.random.default_rng(0)
    dtypes = {var.name: var.dtype for var in case.model.value_vars}

    def at(i):
        return logp({name: np.asarray(x[i], dtypes[name]) for name, x in case.states.items()})

    likely = rng.choice(len(case.log_density), 30, p=case.probability)
    gaps = [at(i) - case.log_density[i] for i in likely]
    forbidden = rng.permutation(np.flatnonzero(case.log_density == -np.inf))[:30]
    return np.ptp(gaps) < 1e-4 and not any(np.isfinite(at(i)) for i in forbidden)
