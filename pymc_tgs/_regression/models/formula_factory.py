"""Variable selection among the terms of a formula."""

import inspect
from typing import Any

import pymc as pm

from pymc_tgs._base.arguments import require_choice
from pymc_tgs._regression.formula.reading import read_formula
from pymc_tgs._regression.models.regression import BY_ROW, Arguments
from pymc_tgs._regression.models.writing import write_model
from pymc_tgs._regression.tables.containers import unwrap
from pymc_tgs._regression.tables.labels import as_list
from pymc_tgs._regression.tables.levels import FACTORS


def spike_and_slab_from_formula(
    formula: str, data: Any, *, heredity: str | None = "strong", **options: Any
) -> pm.Model:
    """Build a `spike_and_slab` model with one indicator for each term of a formula.

    A formula is Python code, and is run. Never take one from a source that you do not trust.
    This needs the extra ``formula``.

    Parameters
    ----------
    formula : str
        In the language of formulaic, such as ``"np.log(y) ~ a * b + bs(x, df=4)"`` or ``"y ~ ."``.
        It may call the caller's own functions. `predict` applies the same transforms to new rows.
        As in R, it may have ``(1 | group)`` and ``offset(...)``, and the response may be
        ``cbind(successes, failures)`` or ``Surv(time, event)``. Those two set the family.
    data : DataFrame or dict of columns
    heredity : {"strong", "weak", "off"}
        An interaction is allowed only beside all of the terms that it is made of, beside at least
        one of them, or freely.
    **options
        The keywords of `spike_and_slab`, with its defaults. ``weights``, ``trials``, ``offset`` and
        ``event`` may name a column. ``covariates`` names terms, or columns to add to the formula.

    Returns
    -------
    pymc.Model
        Its indicators are named as the terms are, such as ``wool`` and ``wool:tension``.

    Examples
    --------
    >>> with pymc_tgs.spike_and_slab_from_formula("breaks ~ wool * tension", warpbreaks):
    ...     idata = pm.sample(step=pymc_tgs.TemperedGibbs())
    """
    heredity = "off" if heredity is None or heredity is False else heredity
    require_choice(heredity, "heredity", ("strong", "weak", "off"))
    options = {name: value for name, value in options.items() if value is not None}
    # So that a mistake in them shows before any work. The formula may yet set the family.
    Arguments(**{key: value for key, value in options.items() if key not in BY_ROW})
    require_choice(factors := options.get("factors", "whole"), "factors", FACTORS)
    named = {key: options[key] for key in BY_ROW if isinstance(options.get(key), str)}
    caller: Any = inspect.currentframe().f_back  # type: ignore[union-attr]
    read = read_formula(
        formula,
        data,
        caller.f_globals | dict(caller.f_locals),
        heredity=heredity,
        factors=factors,
        intercept=options.pop("intercept", True),
        reserved=named.values(),
        covariates=as_list(options.get("covariates")),
        random_intercepts=as_list(options.get("random_intercepts")),
        check_data=options.get("check_data", True),
    )
    for key, column in named.items():
        table = unwrap(data, "data")
        if column not in table:
            raise ValueError(f"{key} names {column!r}, which is not a column of data.")
        options[key] = table[column]
    for key in read.rows.keys() & options.keys():
        raise ValueError(f"The formula already gives the {key}. Leave out {key}=.")
    if read.family and options.setdefault("family", read.family) != read.family:
        raise ValueError(
            f"The formula's response needs family={read.family!r}, not {options['family']!r}. "
            "Leave family out."
        )
    options["random_intercepts"] = [clusters.name for clusters in read.predictors.clusters]
    offset = read.rows.pop("offset", None)
    arguments = Arguments(intercept=read.has_intercept, **options, **read.rows).for_response(read.y)
    return write_model(arguments.read(arguments.read_design(read.predictors), read.y, offset))
