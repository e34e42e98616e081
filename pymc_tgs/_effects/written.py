"""The coefficients of a textbook spike-and-slab that is written by hand."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace

from pymc_tgs._analysis.variables import posterior_of
from pymc_tgs._compat.arviz import Trace
from pymc_tgs._effects.coefficients import Coefficients, on_draws
from pymc_tgs._models.find import Located
from pymc_tgs._models.signature import require_same


def written_coefficients(idata: Trace, regression: Located) -> Coefficients:
    """Each draw's effects and, if they are the same for all rows, its other parameters."""
    slab, model, design = regression.slab, regression.model, regression.design
    assert slab is not None and slab.named is not None
    require_same(regression, idata)
    parts = [slab.columns.effects]
    for part in (slab.named.predictor, slab.named.parameter):
        parts.append(pt.stack([part.min(), part.max()]))
    # The trace has the variables on their own scales, and the graph on the sampler's.
    values = {}
    for rv in model.free_RVs:
        transform = model.rvs_to_transforms[rv]
        value = model.rvs_to_values[rv]
        values[value] = rv if transform is None else transform.forward(rv, *rv.owner.inputs)
    graph = graph_replace(pt.concatenate(parts), values, strict=False)
    posterior = posterior_of(idata)
    drawn = np.array([x.copy() for x in on_draws(graph, regression, posterior)])
    drawn = drawn.reshape(posterior.sizes["chain"], posterior.sizes["draw"], -1)
    beta, offset, parameter = np.split(drawn, [design.p, design.p + 2], axis=-1)
    name = regression.family.parameter
    for what, ends in (("offset", offset), (name, parameter)):
        if what and not np.allclose(ends[..., 0], ends[..., 1], rtol=1e-9, atol=1e-12):
            raise ValueError(
                f"The {what} of {regression.name!r} differs from row to row, so X alone does not "
                "determine a new row's response. Use pm.set_data and "
                "pm.sample_posterior_predictive."
            )
    scalars = {"intercept": offset[..., 0]} | ({name: parameter[..., 0]} if name else {})
    if name == "dispersion":  # the slab's predictor is the log of the mean over the dispersion
        scalars["intercept"] = offset[..., 0] + np.log(parameter[..., 0])
    return Coefficients(np.where(beta != 0, np.arange(design.p), -1), beta, scalars)
