"""`compute_log_likelihood`: each observation's density given the others, with no label held fixed.

With t its own logp, 1 / p(yᵢ | y₋ᵢ, θ) is the posterior mean of exp(-t) over the labels.
That also needs the states that only yᵢ forbids, so a forbidden state keeps a finite log mass here.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_tgs._base.errors import Unreadable, Unrecognised
from pymc_tgs._base.kernels import kernel
from pymc_tgs._base.progress import progress_bar
from pymc_tgs._base.types import Array, Seed
from pymc_tgs._compat.arviz import Trace, get_group, with_groups
from pymc_tgs._discrete.forest import Forest, log_chances
from pymc_tgs._graph.cliques import Cliques
from pymc_tgs._graph.evaluate import Evaluator
from pymc_tgs._graph.layout import Layout, Point
from pymc_tgs._graph.target import depends_on
from pymc_tgs._graph.terms import apart_from_checks, split_terms
from pymc_tgs._jump.gibbs import normalise
from pymc_tgs._regression.effects.draw_coefficients import with_log_likelihood
from pymc_tgs._regression.models.find import regressions_in, sampled_model
from pymc_tgs._regression.recognise.slab import find_slab
from pymc_tgs._summaries.variables import posterior_of
from .given_draws import Sampled, forest_of, needing_a_forest

_FORBIDDEN = 1e7  # below a term's best value. Its rounding error is 1e-9
_MANY_ROWS = 10
_LONG = 2 * 10**7  # results, which take some seconds


def compute_log_likelihood(
    idata: Trace,
    model: pm.Model | None = None,
    *,
    progressbar: bool = True,
    random_seed: Seed = None,
) -> Trace:
    """Add the pointwise log likelihood that ``az.loo`` and ``az.compare`` need.

    It is log p(yᵢ | y₋ᵢ, θ), with the labels summed out, for each observed variable. PyMC's own
    function conditions on each row's own label, which makes a model look too good. For a
    regression it is that of `draw_coefficients`, given each draw's indicators and coefficients.
    An observed variable that others depend on, such as a known label, gets only its own density.

    Parameters
    ----------
    idata : InferenceData or DataTree
        If its draws are weighted, `resample` them before ArviZ reads the result.
    model : pymc.Model, optional
        The model that was sampled.
    progressbar : bool
        Whether to show one if the job is long.
    random_seed : int or numpy.random.Generator, optional
        For a normal regression whose coefficients have yet to be drawn.

    Returns
    -------
    InferenceData or DataTree
        A new container. If some of ``y`` is missing, the rest is ``y_observed``, as in PyMC.

    Raises
    ------
    ValueError
        Unless the labels are independent given the real variables, or form chains or trees.
        Counts need bounds.

    Examples
    --------
    >>> az.loo(tgs.compute_log_likelihood(idata, model))  # doctest: +SKIP
    """
    model = sampled_model(model)
    names = [rv.name for rv in model.observed_RVs]
    if len(regressions := regressions_in(model)) == 1:
        idata = with_log_likelihood(idata, regressions[0], np.random.default_rng(random_seed))
        if not (names := [name for name in names if name != regressions[0].name]):
            return idata
    if not names:
        raise ValueError(
            "The model has no observed variable, and a Potential does not tell which part of it is "
            "an observation's. Write the likelihood as pm.CustomDist(..., logp=, observed=)."
        )
    sampled, draws = Sampled(idata, model), posterior_of(idata)[["chain", "draw"]]
    facts, factors = sampled.snapshot.facts(), sampled.snapshot.factors
    count = draws.sizes["chain"] * draws.sizes["draw"]
    results = {name: np.empty((count, *facts.shape(factors[name]))) for name in names}
    size = sum(result.size for result in results.values())
    parts = list(_parts(sampled, names))
    needed = {k: v for part in parts for k, v in part.evaluate.context.shapes.items()}
    values = {name: sampled.draws(name, shape) for name, shape in needed.items()}
    with progress_bar(count, progressbar and size > _LONG, "Log likelihood") as report:
        for k in range(count):
            point = {name: value[k] for name, value in values.items()}
            for part in parts:
                for name, value in part.at(point).items():
                    results[name][k] = value
            report(k + 1)
    group = get_group(idata, "log_likelihood") if regressions else None
    group = group or xr.Dataset()
    for name, result in results.items():
        if not np.isfinite(result).all() or result.min(initial=0) < -_FORBIDDEN / 2:
            raise ValueError(
                f"At some draws of idata, the model finds {name!r} impossible. Pass the model "
                "that was sampled, with the same data."
            )
        group[name] = sampled.labelled(name, result, draws)
    return with_groups(idata, log_likelihood=group)


class _Part(NamedTuple):
    """The log likelihoods of some observed variables."""

    shapes: dict[str, tuple[int, ...]]
    evaluate: Evaluator
    flat: Callable[[Array], Array]  # from the evaluator's context

    def at(self, point: Point) -> Point:
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self.shapes.values()])
        pieces = np.split(self.flat(self.evaluate.context.pack(point)), ends[:-1])
        return {
            k: piece.reshape(self.shapes[k]) for k, piece in zip(self.shapes, pieces, strict=True)
        }


def _parts(sampled: Sampled, names: list[str]) -> Iterator[_Part]:
    """Those that labels reach, and the others."""
    snapshot = sampled.snapshot
    graphs = [snapshot.factors[name] for name in names]
    labels = sampled.linked_labels(graphs)
    labels = sampled.linked_labels(graphs, [v for v in labels if _selects_predictors(sampled, v)])
    hidden = [name for name in names if depends_on(snapshot.factors[name], labels)]
    if hidden:
        cure = (
            "Compare models by refitting them without some rows. Only if every discrete value "
            "is shared by many rows, as a change point is, will pm.compute_log_likelihood do."
        )
        with needing_a_forest(labels, "can't be summed out", cure):
            part = _summed(sampled, hidden, labels)
        yield part
    if plain := {name: snapshot.factors[name] for name in names if name not in hidden}:
        facts = snapshot.facts()
        shapes = {name: facts.shape(graph) for name, graph in plain.items()}
        size, nothing = sum(np.size(facts[g].value) for g in plain.values()), np.zeros((1, 0))
        evaluate = snapshot.evaluator(list(plain.values()), Layout([], {}), size, hot=True)
        yield _Part(shapes, evaluate, lambda context: evaluate(nothing, context)[0])


def _selects_predictors(sampled: Sampled, var: Variable) -> bool:
    """Such indicators meet in the same rows, and each has many. They are parameters like any."""
    snapshot = sampled.snapshot
    reals = set(snapshot.value_vars) - set(snapshot.discrete_vars)
    with suppress(Unrecognised, Unreadable):
        matrix = find_slab(sampled.whole, [var], reals, with_terms=False).columns.matrix
        has_row = getattr(matrix, "values", matrix) != 0
        by_column, by_row = (np.ravel(has_row.sum(axis=axis)) for axis in (0, 1))
        return by_row.max() > 1 and np.median(by_column) >= min(_MANY_ROWS, len(by_row) / 2)
    return False


class _Pairs(NamedTuple):
    """Each element of the terms, at each value of its labels. Observations come first."""

    ends: Array  # by element
    places: Array  # by pair: among the terms at all the probes
    entries: Array  # by pair: of the cliques
    values: Array  # the rest is scratch: by pair
    cliques: Array
    chances: Array  # by entry: its log posterior probability
    slots: Array


def _summed(sampled: Sampled, names: list[str], labels: list[Variable]) -> _Part:
    target = sampled.target_of(labels)
    facts, check_bounds = target.facts, sampled.model.check_bounds
    observed, checks = apart_from_checks(
        [target.factors[name] for name in names], facts, check_bounds
    )
    shapes = {name: facts.shape(graph) for name, graph in zip(names, observed, strict=True)}
    others, more = apart_from_checks(target.terms(without=names), facts, check_bounds)
    others = [t for g in (*others, *checks, *more) for t in split_terms(g, facts, check_bounds)]
    cliques = Cliques(target, observed + others, keeps_elements=True)
    forest, space, probes = forest_of(cliques), target.layout, cliques.probes
    size, (free,) = len(cliques.scope_of), np.nonzero(cliques.scopes[cliques.scope_of, 0] < 0)
    by_probe = np.repeat(np.arange(len(probes.places)), np.diff(probes.ends))
    elements = np.append(probes.sources, free)
    order = np.argsort(elements, kind="stable")
    pairs = _Pairs(
        ends=np.searchsorted(elements[order], np.arange(size + 1)),
        places=np.append(by_probe * size + probes.sources, free)[order],
        entries=np.append(probes.entries, cliques.starts[cliques.scope_of[free]])[order],
        values=np.zeros(len(order)),
        cliques=np.zeros(len(cliques.values)),
        chances=np.zeros(len(cliques.values)),
        slots=np.zeros(space.slots),
    )
    states = (space.low + probes.places).astype(float)
    out = np.empty(sum(np.prod(shape, dtype=int) for shape in shapes.values()))

    def flat(context: Array) -> Array:
        _leave_out(pairs, forest, space.counts, cliques.evaluate(states, context).ravel(), out)
        return out

    return _Part(shapes, cliques.evaluate, flat)


@kernel
def _leave_out(pairs: _Pairs, forest: Forest, counts: Array, terms: Array, out: Array) -> None:
    for entry in range(len(pairs.cliques)):
        pairs.cliques[entry] = 0.0
    for element in range(len(pairs.ends) - 1):
        best = -np.inf
        for k in range(pairs.ends[element], pairs.ends[element + 1]):
            value = terms[pairs.places[k]]
            pairs.values[k] = value if value < np.inf else -np.inf
            best = max(best, pairs.values[k])
        for k in range(pairs.ends[element], pairs.ends[element + 1]):
            pairs.values[k] = max(pairs.values[k], best - _FORBIDDEN)
            pairs.cliques[pairs.entries[k]] += pairs.values[k]
    log_chances(forest, pairs.cliques, counts, pairs.slots, pairs.chances)
    for element in range(len(out)):
        for k in range(pairs.ends[element], pairs.ends[element + 1]):
            pairs.values[k] = pairs.chances[pairs.entries[k]] - pairs.values[k]
        out[element] = -normalise(pairs.values[pairs.ends[element] : pairs.ends[element + 1]])
