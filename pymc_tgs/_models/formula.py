"""Variable selection among the terms of a formula."""

import inspect
from typing import Any

import pymc as pm

from pymc_tgs._arguments import require_choice
from pymc_tgs._inputs.containers import unwrap
from pymc_tgs._inputs.formula import read_formula
from pymc_tgs._inputs.labels import as_list
from pymc_tgs._inputs.levels import FACTORS
from pymc_tgs._models.regression import BY_ROW, Arguments
from pymc_tgs._models.writing import write_model

_RARE = 10  # rows. The g-prior would hardly shrink the effect of a level with fewer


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
        The keywords of `spike_and_slab`. ``weights``, ``trials``, ``offset`` and ``event`` may
        name a column. ``covariates`` names terms, or columns that are added to the formula.
        Some defaults differ: ``factors="whole"``, ``prior_inclusion=pm.Beta.dist(1, 1)``, and
        ``slab_variance="hyper-g/n"``, which brings ``standardize=True`` with it. If neither that
        nor ``slab`` is given and some level has under 10 rows, the slab is the independent one.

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
    has_slab = "slab" in options or "slab_variance" in options
    if "slab_variance" not in options:
        options["slab_variance"] = "hyper-g/n"
        options.setdefault("standardize", True)
    options.setdefault("factors", "whole")
    options.setdefault("prior_inclusion", pm.Beta.dist(1, 1))
    require_choice(options["factors"], "factors", FACTORS)
    named = {key: options[key] for key in BY_ROW if isinstance(options.get(key), str)}
    caller: Any = inspect.currentframe().f_back  # type: ignore[union-attr]
    read = read_formula(
        formula,
        data,
        caller.f_globals | dict(caller.f_locals),
        heredity=heredity,
        factors=options["factors"],
        intercept=options.pop("intercept", True),
        reserved=named.values(),
        covariates=as_list(options.get("covariates")),
        random_intercepts=as_list(options.get("random_intercepts")),
    )
    rows = [share.min() * len(read.y) for share in read.predictors.coding.shares.values()]
    if not has_slab and min(rows, default=_RARE) < _RARE - 0.5:
        options["slab"] = "independent"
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
    arguments = Arguments(intercept=read.has_intercept, **options, **read.rows)
    return write_model(arguments.read(arguments.read_design(read.predictors), read.y, offset))
