"""Find a model's regression: a factory's is carried by an op, and any other is in the graph."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from scipy.sparse import issparse

from pymc_tgs._base.errors import Unreadable, Unrecognised
from pymc_tgs._compat.pymc import MODEL, extract_obs_data, model_in_use, rvs_in_graph
from pymc_tgs._compat.pytensor import INTERPRETED
from pymc_tgs._graph.ops import distribution_of, strip
from pymc_tgs._graph.support import Supports
from pymc_tgs._graph.target import Snapshot
from pymc_tgs._regression.design.design import Design
from pymc_tgs._regression.recognise.slab import Slab, as_written, find_slab
from pymc_tgs._regression.tables.labels import listing
from .design_ops import DesignProduct, MarginalLogp, first_output_of
from .families import FAMILIES, PARTIAL, Family
from .regression import Regression
from .statements import earlier_defaults


@dataclass(frozen=True, eq=False, kw_only=True)
class Located(Regression):
    """A regression, and where it is in a model."""

    model: pm.Model
    name: str  # of the response
    gamma: Variable
    variance: Variable | None = None  # the normal family's slab variance, as an expression
    slab: Slab | None = None  # for a model that is written by hand

    @property
    def indicator_name(self) -> str | None:
        """None if the indicators are an expression, and no variable."""
        gamma = strip(self.gamma)
        return gamma.name if gamma in self.model.free_RVs else None

    def require_predictors(self, labels: pd.Index, in_any_order: bool) -> None:
        """Refuse a trace that has other predictors than the model."""
        names, coords = self.design.indicators, self.model.coords.get("predictor")
        is_factory = coords is not None and labels.name == "predictor" and len(coords) == len(names)
        kind = frozenset if in_any_order else tuple
        if len(labels) != len(names) or (is_factory and kind(labels) != kind(coords)):
            theirs, ours = labels.difference(names, False), names.difference(labels, False)
            which = f"it has {listing(theirs) or 'no other'} and lacks {listing(ours) or 'none'}"
            raise ValueError(
                f"idata has other predictors than model ({len(labels)} and {len(names)}): "
                f"{which if len(theirs) + len(ours) else 'their order differs'}. Pass the model "
                "that was sampled, or build it again with the same columns, factors and groups."
                f"{earlier_defaults(self)}"
            )


def regressions_in(model: pm.Model) -> list[Located]:
    """Those of the factories, also if the model has been added to or changed since."""
    found = []
    for source in [*model.potentials, *model.observed_RVs]:
        for node in (var.owner for var in ancestors([source], model.free_RVs) if var.owner):
            op = node.op
            # With an X or y that is itself unknown, there is no one regression.
            if isinstance(op, MarginalLogp) and not rvs_in_graph(node.inputs[2:]):
                gamma, variance, *data = node.inputs
                regression = op.regression([value.eval(mode=INTERPRETED) for value in data])
                place = {"name": op.response_name, "gamma": gamma, "variance": variance}
            elif isinstance(op, DesignProduct) and op.regression and source.name in ("y", PARTIAL):
                regression, place = op.regression, {"name": "y", "gamma": model["gamma"]}
                if source in model.observed_RVs:  # pm.observe may have changed it
                    y = extract_obs_data(model.rvs_to_values[source])
                    regression = replace(regression, y=y)
            else:
                continue
            found.append(Located(**vars(regression), **place, model=model))
    return found


def parts_of(model: pm.Model) -> list:
    return [*model.named_vars.values(), *model.potentials, *model.rvs_to_initial_values.values()]


def untouched_regression(model: pm.Model) -> Regression | None:
    """The regression, if the model is just as a factory left it and the kernel knows its prior."""
    node = first_output_of(model.potentials[-1], MarginalLogp) if model.potentials else None
    if node is None or list(map(id, node.op.factory_parts)) != list(map(id, parts_of(model))):
        return None
    regression = node.op.regression()
    is_learnt = isinstance(regression.slab_variance, str | Variable)
    is_tabulated = isinstance(regression.slab_variance, str) and regression.is_g_prior
    return regression if is_tabulated or not is_learnt else None


def sampled_model(model: pm.Model | None, advice: str = "") -> pm.Model:
    try:
        model = model_in_use(model)
    except TypeError:
        raise TypeError(
            f"Pass the model that was sampled as model=, or use `with model:`.{advice}"
        ) from None
    if not isinstance(model, MODEL):
        raise TypeError(
            f"model must be the pm.Model that was sampled, not a {type(model).__name__}."
        )
    return model


def regression_of(snapshot: Snapshot, slab: Slab) -> Located:
    """The regression that a slab in the graph stands for."""
    model, name, design = snapshot.model, slab.factors[0], slab.columns.matrix
    if isinstance(design, Design):
        for found in regressions_in(model):
            if found.design is design:
                return found
    else:
        if issparse(design) and np.prod(design.shape) <= max(2**22, 5 * design.nnz):
            design = design.toarray()
        design = Design(design, centred=False).grouped(slab.columns.owner)
    family, y = Family(), np.zeros(0)
    if slab.named is not None:
        kind = distribution_of(model[name])
        family = next((f for f in FAMILIES.values() if kind and f.distribution == kind), family)
        y = np.asarray(snapshot.facts()[slab.named.y].value, float)
    rows = {"trials": np.ones(design.n)} if "trials" in family.by_row else {}  # only as a key
    gamma = snapshot.rvs[slab.indicators[0]]
    place = {"model": model, "name": name, "response": name, "gamma": gamma}
    return Located(design, y, rows, family=family, slab=slab, **place)


def written_regressions(model: pm.Model, only_textbook: bool = False) -> Iterator[Located]:
    """One for each binary variable that has one, with the effects of its own linear predictor."""
    snapshot = Snapshot(model, model.initial_point(random_seed=0), None)
    supports, reals = Supports(snapshot), set(model.value_vars) - set(snapshot.discrete_vars)
    for var in snapshot.discrete_vars:
        low, high = supports.guarded(var)
        if (low == 0).all() and (high == 1).all():
            with suppress(Unrecognised, Unreadable):
                slab = find_slab(snapshot, [var], reals, with_terms=False)
                if slab.is_textbook or not only_textbook:
                    yield regression_of(snapshot, as_written(snapshot, slab))


def find_regression(model: pm.Model | None, by_hand: bool = False) -> Located:
    """With ``by_hand``, it may also be a textbook spike-and-slab that the step recognises."""
    model = sampled_model(model)
    found = regressions_in(model)
    if by_hand and not found:
        found = list(written_regressions(model, only_textbook=True))
    if by_hand and len(found) != 1:
        raise ValueError(
            "model must hold one regression, from spike_and_slab, MarginalRegression or a textbook "
            f"X @ (gamma * beta) that the step recognises, and has {len(found)}. For any other, "
            "use pm.set_data and pm.sample_posterior_predictive."
        )
    if len(found) != 1:
        raise ValueError(
            "model must hold one regression from spike_and_slab or MarginalRegression, on "
            f"known data, and has {len(found)}. The trace of a hand-written model has its "
            "coefficients already, for pm.sample_posterior_predictive."
        )
    return found[0]
