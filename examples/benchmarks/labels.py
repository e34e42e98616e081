"""The worst ESS per CPU second on studies with hidden labels, beside samplers of their sum."""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial

import arviz as az
import numpy as np
import pymc as pm

import pymc_tgs as tgs
from examples.benchmarks.measure import header, number, peak_gb, row
from examples.benchmarks.studies import STUDIES, Study

Result = tuple[dict[str, np.ndarray], float]  # the draws, and the CPU seconds of those alone


def _model(study: Study, summed: bool) -> pm.Model:
    with pm.Model() as model:
        study[0](summed)
    return model


def _reals(model: pm.Model, idata) -> dict[str, np.ndarray]:
    names = (rv.name for rv in model.free_RVs if rv.dtype.startswith("float"))
    return {name: idata["posterior"][name].values for name in names}


def by_pymc(study: Study, given: argparse.Namespace, summed: bool, step: Callable) -> Result:
    ticks = []
    with _model(study, summed) as model:
        idata = pm.sample(
            given.draws,
            tune=given.tune,
            chains=2,
            cores=1,
            step=step(model),
            nuts_sampler="pymc",
            random_seed=given.seed,
            progressbar=False,
            compute_convergence_checks=False,
            callback=lambda **_: ticks.append(time.process_time()),
        )
    return _reals(model, idata), np.ptp(np.reshape(ticks, (2, -1))[:, given.tune :], axis=1).sum()


def by_nutpie(study: Study, given: argparse.Namespace) -> Result:
    """Its time is shared out by the gradients that tuning and the draws took."""
    import nutpie

    compiled = nutpie.compile_pymc_model(model := _model(study, True))
    options = {"draws": given.draws, "tune": given.tune, "seed": given.seed, "progress_bar": False}
    start = time.process_time()
    idata = nutpie.sample(compiled, chains=2, cores=1, **options)
    kept, tuned = (
        float(idata[k]["n_steps"].sum()) for k in ("sample_stats", "warmup_sample_stats")
    )
    return _reals(model, idata), (time.process_time() - start) * kept / (kept + tuned)


def by_numpyro(study: Study, given: argparse.Namespace, dense: bool) -> Result:
    """Each chain starts at the priors' medians, or it may settle with its labels switched."""
    import jax
    import numpyro
    from numpyro.infer import NUTS, init_to_median

    model = partial(study[1], numpyro, numpyro.distributions, jax)
    nuts, chains, seconds = NUTS(model, dense_mass=dense, init_strategy=init_to_median), [], 0.0
    for chain in range(2):
        state = nuts.init(jax.random.PRNGKey(given.seed + chain), given.tune, None, (), {})

        @partial(jax.jit, static_argnums=1)
        def run(state, length):
            def draw(state, _):
                return (state := nuts.sample(state, (), {})), state.z

            return jax.lax.scan(draw, state, length=length)

        state = jax.block_until_ready(run(state, given.tune))[0]
        compiled = run.lower(state, given.draws).compile()
        start = time.process_time()
        _, draws = jax.block_until_ready(compiled(state))
        seconds += time.process_time() - start
        chains.append(jax.vmap(nuts.postprocess_fn((), {}))(draws))
    return {name: np.array([chain[name] for chain in chains]) for name in chains[0]}, seconds


SAMPLERS = {
    "ours": partial(by_pymc, summed=False, step=lambda model: tgs.TemperedGibbs()),
    "alternating": partial(by_pymc, summed=False, step=lambda m: tgs.TemperedGibbs([m["z"]])),
    "NUTS": partial(by_pymc, summed=True, step=lambda model: None),
    "nutpie": by_nutpie,
    "NumPyro": partial(by_numpyro, dense=False),
    "NumPyro, dense": partial(by_numpyro, dense=True),
}


def worst_ess(draws: dict[str, np.ndarray]) -> float:
    idata = az.from_dict({"posterior": draws})
    tables = (az.ess(idata, method=method) for method in ("bulk", "tail"))
    return min(float(table[name].min()) for table in tables for name in draws)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=2000)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--tune", type=int, default=500)
    parser.add_argument("--seed", type=int, default=2027)
    parser.add_argument("--only", nargs="+", default=[study.__name__ for study in STUDIES])
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=list(SAMPLERS))
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    header("model", "sampler", "worst ESS", "per CPU s", "CPU s in all", "peak GB so far")
    for make in (make for make in STUDIES if make.__name__ in given.only):
        for name in given.samplers:
            study, start = make(np.random.default_rng(given.seed), given.rows), time.process_time()
            draws, seconds = SAMPLERS[name](study, given)
            total, ess = time.process_time() - start, worst_ess(draws)
            row(make.__name__, name, *map(number, (ess, ess / seconds, total, peak_gb())))
