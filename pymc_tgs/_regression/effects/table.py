"""`effects`: the table of a variable selection."""

from html import escape

import numpy as np
import pandas as pd
import pymc as pm
from scipy import sparse

from pymc_tgs._base.arguments import require_fraction
from pymc_tgs._base.types import Array, Seed
from pymc_tgs._compat.arviz import Interval, Trace, summary_interval
from pymc_tgs._summaries.estimates import draw_weights, interval_bounds
from pymc_tgs._summaries.inclusion import checked_inclusion
from pymc_tgs._summaries.stored_priors import stated_priors
from .contrasts import Reference, Switched
from .switched import switched_coefficients

_FEWEST_DRAWS = 5  # that include a predictor, for its effect given inclusion
_MOST_PRINTED = 60  # rows


class EffectsTable(pd.DataFrame):
    """A frame that prints all its columns, in three digits. Its values are not rounded."""

    @property
    def _constructor(self) -> type:
        return EffectsTable

    def _printed(self, method: str) -> str:
        table, note = pd.DataFrame(self), ""
        if len(table) > _MOST_PRINTED and list(table.columns).count("pip") == 1:
            table = table.nlargest(_MOST_PRINTED // 2, "pip")
            note = f"\n[the {len(table)} likeliest of {len(self)} rows]"
        if "scale" in self.attrs:
            note += f"\nEffect: {self.attrs['scale']}"
        shares = dict.fromkeys(("pip", "prior", "mcse"), _probability)
        options = {"formatters": shares, "float_format": number, "max_rows": _MOST_PRINTED}
        return getattr(table, method)(**options) + (escape(note) if method == "to_html" else note)

    def __repr__(self) -> str:
        return self._printed("to_string")

    def _repr_html_(self) -> str:
        return self._printed("to_html")


def number(value: float) -> str:
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.3g}"


def _probability(value: float) -> str:
    return f"{value:.3f}" if isinstance(value, float) else str(value)


def effects(
    idata: Trace,
    model: pm.Model | None = None,
    *,
    reference: Reference = None,
    ratio: bool = False,
    ci_prob: float | None = None,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Tabulate each coefficient: how likely it is to be in the model, and how large it is.

    Effects are in the units of X, on the scale of the linear predictor: log odds ratios, log rate
    ratios or log hazard ratios where the family has such a link. A level of a whole factor has its
    difference from a reference, as in ``sex[male vs female]``.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of ``pm.sample`` or ``pymc_tgs.sample``.
    model : pymc.Model, optional
        The model that was sampled: from a factory, with a `MarginalRegression`, or any
        spike-and-slab that the step recognises. Give the coefficients of your own ``dims``, whose
        coords then name the rows. A trace of `draw_coefficients` or `pool` needs no model.
    reference : dict or "mean", optional
        The reference levels of some factors, as in ``{"sex": "male"}``. By default each has its
        first. ``"mean"`` gives every level a row, and those sum to 0. The PIPs do not depend on it.
    ratio : bool
        Give odds, rate or hazard ratios: the exp of each mean and of each interval's ends. The
        standard deviations stay on the log scale, as ``sd_log``. It needs a log or logit link.
    ci_prob : float, optional
        The mass of the credible intervals. The default and the kind of interval are ArviZ's.
    random_seed : int or numpy.random.Generator, optional
        For the normal family, whose coefficients are drawn here.

    Returns
    -------
    pandas.DataFrame
        ``pip``, the posterior probability of inclusion; ``prior``, the prior one; and ``mcse``,
        the Monte Carlo error of ``pip``. Then the effect's ``mean``, ``sd`` and interval over all
        models, in which an excluded effect is 0. The columns that end in ``_if_in`` are the same
        over the models that include it, and NaN if hardly any draw does. Covariates come first.
        ``attrs["scale"]`` names the scale, and ``attrs["priors"]`` states a factory's priors.

    Warns
    -----
    UserWarning
        As `inclusion_probabilities` does.

    Examples
    --------
    >>> model = pymc_tgs.spike_and_slab_from_formula("Surv(days, died) ~ .", patients)
    >>> print(pymc_tgs.effects(pymc_tgs.sample(model), model))
    """
    if ci_prob is not None:
        require_fraction(ci_prob, "ci_prob")
    idata, parts = switched_coefficients(
        idata, model, np.random.default_rng(random_seed), reference
    )
    if ratio:
        require_ratios(parts)
    table = tabulate(idata, parts, summary_interval(ci_prob))
    return _as_ratios(table) if ratio else table


def require_ratios(parts: list[Switched]) -> None:
    for part in parts:
        if not part.scale.startswith("log "):
            raise ValueError(
                f"ratio=True needs a log or logit link, and an effect here is a {part.scale}. "
                "Leave it out."
            )


def ratio_scale(scale: str) -> str:
    return "; ".join(part.removeprefix("log ") for part in scale.split("; "))


def _as_ratios(table: EffectsTable) -> EffectsTable:
    sizes = table.columns[3:].drop(["sd", "sd_if_in"])
    table[sizes] = np.exp(table[sizes])
    table.attrs["scale"] = ratio_scale(table.attrs["scale"])
    return table.rename(columns={"sd": "sd_log", "sd_if_in": "sd_log_if_in"})


def tabulate(idata: Trace, parts: list[Switched], interval: Interval) -> EffectsTable:
    weights = draw_weights(idata).ravel()
    sizes = ["mean", "sd", *interval.labels]
    table = EffectsTable(
        np.vstack([_rows(idata, part, weights, interval) for part in parts]),
        index=parts[0].labels.append([part.labels for part in parts[1:]]).rename(None),
        columns=["pip", "prior", "mcse", *sizes, *(f"{name}_if_in" for name in sizes)],
    )
    table.attrs["priors"] = stated_priors(idata)
    table.attrs["scale"] = "; ".join(dict.fromkeys(part.scale for part in parts))
    return table


def _rows(idata: Trace, part: Switched, weights: Array, interval: Interval) -> Array:
    rows = np.tile([1.0, 1, 0, 0, 0, 0, 0, *[np.nan] * 4], (len(part.labels), 1))
    draws = sparse.csc_array(part.draws)
    is_drawn = np.diff(draws.indptr) > 0  # most of a million predictors never are
    if part.indicator is not None:
        pip, mcse = checked_inclusion(idata, part.indicator)[["pip", "mcse"]].to_numpy().T
        rows[:, :3] = np.c_[pip[part.owners], part.prior, mcse[part.owners]]
    for j in np.flatnonzero(is_drawn):
        values, filled = np.zeros(len(weights)), slice(*draws.indptr[j : j + 2])
        values[draws.indices[filled]] = draws.data[filled]
        is_in = 1.0 if part.indicator is None else part.indicator.element(part.owners[j]).ravel()
        rows[j, 3:7] = _describe(values, weights, interval)
        if np.count_nonzero(weights * is_in) >= _FEWEST_DRAWS:
            rows[j, 7:] = _describe(values, weights * is_in, interval)
    return rows


def _describe(values: Array, weights: Array, interval: Interval) -> list[float]:
    mean = np.average(values, weights=weights)
    sd = np.sqrt(np.average((values - mean) ** 2, weights=weights))
    return [mean, sd, *interval_bounds(values, weights, interval)]
