"""Stop ``pm.sample_posterior_predictive`` from passing off a marginal likelihood as a response.

The likelihood is a Potential, so PyMC returns nothing for it, or its value if the trace has
observed data of that name. PyMC has no hook for this. As an observed variable the likelihood would
have one, but prior predictive sampling, which its improper priors rule out, would then fail too.
"""

from pymc_tgs._compat.pymc import predictive_request


def refuse_prediction(name: str) -> None:
    """Raise if PyMC is being asked for replicates of this response."""
    request = predictive_request()
    if request is None:
        return
    asked = request.get("var_names") or request.get("sample_vars")
    if asked is None or name in asked:
        raise TypeError(
            f"pm.sample_posterior_predictive can't replicate {name!r}, whose coefficients and "
            "noise are integrated out. Use pymc_tgs.predict(idata, X), whose 'draws' are "
            "replicated responses. To replicate only other variables, pass them as var_names."
        )
