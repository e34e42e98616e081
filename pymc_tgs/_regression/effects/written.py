"""The coefficients of a spike-and-slab that is written by hand."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_tgs._compat.arviz import Trace
from pymc_tgs._compat.pytensor import INTERPRETED, substituted
from pymc_tgs._regression.effects.coefficients import Coefficients, on_draws
from pymc_tgs._regression.models.find import Located
from pymc_tgs._regression.recognise.slab import Slab
from pymc_tgs._summaries.variables import posterior_of


def slab_on_draws(graph: Variable, slab: Slab, model: Any, idata: Trace) -> Iterator[np.ndarray]:
    """The value at each draw of a graph in the slab's terms."""
    deviations = {p.deviation: p.value - p.mean for p in slab.normals if p.mean is not None}
    # The trace has the variables on their own scales, and the graph on the sampler's.
    values = {}
    for rv in model.free_RVs:
        transform = model.rvs_to_transforms[rv]
        value = model.rvs_to_values[rv]
        values[value] = rv if transform is None else transform.forward(rv, *rv.owner.inputs)
    (graph,) = substituted(substituted([graph], deviations), values)
    return (value.copy() for value in on_draws(graph, model, idata))


def written_coefficients(idata: Trace, regression: Located) -> Coefficients:
    """A textbook model's effects and, if they are the same for all rows, its other parameters."""
    slab, design, posterior = regression.slab, regression.design, posterior_of(idata)
    assert slab is not None and slab.named is not None
    leaves = (var for var in ancestors([regression.model[regression.name]]) if var.owner is None)
    data = [
        var.eval(mode=INTERPRETED)
        for var in leaves
        if isinstance(var.type, pt.TensorType) and var.ndim == 2
    ]
    data = [X for given in data for X in (given, given.T) if X.shape == design.values.shape]
    if data and not any(np.array_equal(X, design.values) for X in data):
        raise ValueError(
            f"The model transforms its matrix before it enters {regression.name!r}, so X might "
            "mean either. Use pm.set_data and pm.sample_posterior_predictive."
        )
    parts = [slab.columns.effects]
    for part in (slab.named.predictor, slab.named.parameter):
        parts.append(pt.stack([part.min(), part.max()]))
    drawn = np.array(list(slab_on_draws(pt.concatenate(parts), slab, regression.model, idata)))
    drawn = drawn.reshape(posterior.sizes["chain"], posterior.sizes["draw"], -1)
    beta, offset, parameter = np.split(drawn, [design.p, design.p + 2], axis=-1)
    name = next(iter(regression.family.parameters), None)
    for what, ends in (("offset", offset), (name, parameter)):
        if what and not np.allclose(ends[..., 0], ends[..., 1], rtol=1e-9, atol=1e-12):
            raise ValueError(
                f"The {what} of {regression.name!r} differs from row to row, so X alone does not "
                "determine a new row's response. Use pm.set_data and "
                "pm.sample_posterior_predictive."
            )
    others = {"intercept": offset[..., 0]} | ({name: parameter[..., 0]} if name else {})
    if name == "dispersion":  # the slab's predictor is the log of the mean over the dispersion
        others["intercept"] = offset[..., 0] + np.log(parameter[..., 0])
    return Coefficients(np.where(beta != 0, np.arange(design.p), -1), beta, others)
