"""`pool`: one trace from those of several imputations of a table."""

import json
from collections.abc import Iterable, Mapping

import numpy as np
import xarray as xr

from pymc_tgs._compat.arviz import Trace, get_group, group_names, make_container
from .estimates import IMPUTATION, imputations_of
from .inclusion import stored_batches
from .variables import effects_of, inclusion_of, posterior_of, read_variable

_ALIKE = (
    "Build every imputation's model by the same formula and arguments, and sample them alike. A "
    "factor needs the same levels in each, in the same order."
)


def pool(traces: Iterable[Trace]) -> Trace:
    """Join the posteriors of several imputations of one table, with equal shares.

    The summaries, `effects` and their plots take the result, and so does `predict` with the list
    of models. R-hat is the largest within any imputation. ``mcse`` includes the spread between
    imputations, so more of them lower it.

    Parameters
    ----------
    traces : list of InferenceData or DataTree
        Those of `draw_coefficients`, with the same predictors, priors, chains and draws. Each
        imputation must be a random draw, from a model that includes the response.

    Returns
    -------
    InferenceData or DataTree
        It has the chains of all, and their coordinate ``imputation`` says whose each is.

    Examples
    --------
    >>> models = [tgs.spike_and_slab_from_formula("y ~ .", table) for table in imputed]
    >>> pooled = tgs.pool([tgs.draw_coefficients(tgs.sample(m), m) for m in models])
    >>> tgs.effects(pooled)
    """
    is_one = isinstance(traces, Mapping) and "posterior" in traces
    traces = [] if is_one else list(traces.values() if isinstance(traces, Mapping) else traces)
    if len(traces) < 2:
        raise ValueError("pool needs a list of at least two traces, one for each imputation.")
    facts = [_facts(trace, number) for number, trace in enumerate(traces)]
    for number, theirs in enumerate(facts):
        for what, first in facts[0].items():
            if (other := theirs.get(what)) != first:
                raise ValueError(
                    f"Traces 0 and {number} differ in {what}{_difference(first, other)}. {_ALIKE}"
                )
    groups: dict[str, xr.Dataset] = {}
    for name in set.intersection(*(set(group_names(trace)) for trace in traces)):
        parts = [_prepared(trace, name) for trace in traces]
        if "chain" not in parts[0].dims:
            is_shared = name != "observed_data" or all(map(parts[0].equals, parts))
            groups |= {name: parts[0]} if is_shared else {}
        elif not name.startswith(("prior", "warmup")):
            groups[name] = _joined(parts)
    owners = np.arange(len(traces)).repeat(posterior_of(traces[0]).sizes["chain"])
    groups["posterior"] = groups["posterior"].assign_coords({IMPUTATION: ("chain", owners)})
    return make_container(**dict(sorted(groups.items())))


def _facts(trace: Trace, number: int) -> dict[str, object]:
    """What must be the same for every imputation, by the name that an error gives it."""
    if (effects := effects_of(trace)) is None:
        raise ValueError(
            f"Trace {number} lacks its coefficients. Call draw_coefficients on each, which takes "
            "the models of the spike_and_slab functions."
        )
    if len(imputations_of(trace)) > 1:
        raise ValueError(f"Trace {number} is pooled already. Pass each imputation's own trace.")
    posterior = posterior_of(trace)
    return {
        "their predictors": effects["label"].values.tolist(),
        "covariates": np.ravel(effects.get("covariate_label", [])).tolist(),
        **json.loads(effects.attrs["choices"]),
        "the prior probabilities of inclusion": str(effects["prior"].values.round(9).tolist()),
        "the way they were sampled": "pm.sample" if inclusion_of(trace) is None else "sample",
        "the number of chains": posterior.sizes["chain"],
        "the number of draws": posterior.sizes["draw"],
        "their variables": sorted(map(str, posterior)),
        **{
            f"the labels of {dim}": index.tolist()
            for dim, index in posterior.indexes.items()
            if dim not in ("chain", "draw")
        },
    }


def _difference(first: object, other: object) -> str:
    if isinstance(first, list) and isinstance(other, list):
        only = sorted(set(first) ^ set(other), key=str)
        if only:
            return f": only one has {', '.join(map(repr, only[:8]))}"
        pairs = zip(first, other, strict=False)
        return next((f": one has {a!r} in the place of {b!r}" for a, b in pairs if a != b), "")
    is_plain = isinstance(first, str | int) and len(str(first)) < 60
    return f": {first} and {other}" if is_plain else ""


def _prepared(trace: Trace, name: str) -> xr.Dataset:
    """A group with all that is particular to its imputation by chain, or else left out."""
    group = get_group(trace, name)
    assert group is not None
    if "draw" in group.dims:  # some may have been dropped
        group = group.assign_coords(draw=np.arange(group.sizes["draw"]))
    if name == "inclusion":
        names = map(str, group.coords)
        (indicator,) = (key.removesuffix("_position") for key in names if key.endswith("_position"))
        batches = stored_batches(trace, read_variable(trace, indicator))
        assert batches is not None
        means, log_weight = batches
        group = group.drop_dims("corrected", errors="ignore").transpose("chain", "batch", ...)
        by_batch = {indicator: (group[indicator].dims, means)}
        by_batch["log_weight"] = ("chain", "batch"), log_weight
        group = group.drop_dims("batch").assign(by_batch)
        return group.assign_attrs(draws=posterior_of(trace).sizes["draw"])
    if name == "sample_stats":
        for key in [key for key in group.attrs if key.endswith("_signature")]:
            once = xr.DataArray(group.attrs[key], dims=f"{key}_dim_0")
            group[key] = once.expand_dims(chain=group["chain"].values, draw=group["draw"].values)
    if name == "constant_data":
        return group.drop_vars([key for key in group.variables if "signature" in str(key)])
    return group


def _joined(parts: list[xr.Dataset]) -> xr.Dataset:
    """The slots of sparse draws differ in number, and are padded."""
    slots = [dim for dim in parts[0].dims if dim not in parts[0].indexes]
    parts = [part.assign_coords({dim: range(part.sizes[dim]) for dim in slots}) for part in parts]
    fillers = {
        name: -1 if "sparse_of" in array.attrs and "positions" not in array.attrs else 0
        for name, array in parts[0].items()
    }
    joined = xr.concat(
        parts, "chain", "minimal", "minimal", "override", fill_value=fillers, join="outer"
    ).drop_vars(slots)
    return joined.assign_coords(chain=np.arange(joined.sizes["chain"]))
