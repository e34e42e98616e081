"""`most_likely_states`: Viterbi's path, for any forest of labels."""

import numpy as np
import pymc as pm
import xarray as xr

from pymc_tgs._compat.arviz import Trace
from pymc_tgs._discrete.forest import draw_forest
from pymc_tgs._graph.cliques import Cliques
from pymc_tgs._regression.models.find import sampled_model
from pymc_tgs._summaries.alarms import SWITCHED, relay_alarms
from pymc_tgs._summaries.estimates import draw_weights
from pymc_tgs._summaries.states import choose_discrete, switched_labels
from .given_draws import Sampled, forest_of, needing_a_forest

_COLD = 2.0**40  # under the posterior to this power, a draw is the likeliest value


def most_likely_states(
    idata: Trace, model: pm.Model | None = None, var_name: str | None = None
) -> xr.DataArray:
    """Find the likeliest joint value of some labels, at the posterior means of the real variables.

    For a hidden Markov model it is Viterbi's path, which may differ from each step's likeliest
    state. Other discrete variables take their likeliest values along with this one, and missing
    responses are summed out.

    Parameters
    ----------
    idata : InferenceData or DataTree
    model : pymc.Model, optional
        The model that was sampled.
    var_name : str, optional
        A discrete variable, or a Deterministic of some. By default the only one.

    Returns
    -------
    xarray.DataArray
        With the variable's coords.

    Raises
    ------
    ValueError
        Unless the labels are independent given the real variables, or form chains or trees. Also
        if they have switched, as the means then stand for no component.

    Examples
    --------
    >>> tgs.most_likely_states(idata, model).to_series()  # doctest: +SKIP
    """
    model = sampled_model(model)
    names = [rv.name for rv in model.free_RVs if not rv.dtype.startswith("float")]
    name = choose_discrete(names) if var_name is None else var_name
    if not isinstance(name, str) or name not in model.named_vars:
        raise ValueError(f"var_name: {name!r} is not in the model. Use one of {names}.")
    if (switched := switched_labels(idata)) is not None:
        raise ValueError(SWITCHED.format(name=switched))
    relay_alarms(idata)
    sampled, weights = Sampled(idata, model, [name]), draw_weights(idata).ravel()
    snapshot = sampled.snapshot
    (wanted,) = snapshot.in_values(sampled.model[name])
    if not (labels := sampled.linked_labels([wanted])):
        raise ValueError(f"var_name: {name!r} is not discrete, or is observed. Use one of {names}.")
    point = dict(snapshot.point)
    for key, value in point.items():
        if value.dtype.kind == "f":
            point[key] = np.tensordot(weights, sampled.draws(key, value.shape), 1)
    cure = "See state_probabilities for each value by itself, or top_models for indicators."
    with needing_a_forest(labels, "have no likeliest joint value that can be found exactly", cure):
        target = sampled.target_of(labels)
        cliques = Cliques(target, target.terms(), is_brief=True)
        forest, space = forest_of(cliques), target.layout
        cliques.update(point)
    x, uniforms = np.zeros(space.size, np.int64), np.full((space.size, 1), 0.25)
    draw_forest(forest, _COLD * cliques.values, space.counts, x, uniforms, np.zeros(space.slots))
    point |= space.decode(x)
    if not np.isfinite(target.logp(point)):
        raise ValueError(
            f"At the posterior means of the real variables, the model allows no value of {name!r}. "
            "Pass the model that was sampled, or see state_probabilities."
        )
    values = np.asarray(snapshot.facts(point=point)[wanted].value)
    return sampled.labelled(name, values)
