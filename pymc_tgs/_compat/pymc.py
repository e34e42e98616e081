"""PyMC's internals, and the differences between PyMC 5 and 6."""

import sys
from typing import Any

import pymc as pm
from numpy.random import Generator
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.transforms import ZeroSumTransform
from pymc.initial_point import make_initial_point_fns_per_chain
from pymc.logprob.utils import CheckParameterValue
from pymc.model.transform.conditioning import remove_value_transforms
from pymc.pytensorf import constant_fold, extract_obs_data, rvs_in_graph
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.step_methods.compound import BlockedStep, Competence, CompoundStep, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator, is_transformed_name
from pytensor.graph.basic import Variable
from pytensor.graph.op import Op
from rich.progress import TextColumn
from rich.table import Column

from pymc_tgs._base.types import Rng

MODEL: Any = getattr(pm.model.core, "BaseModel", pm.Model)  # PyMC 6's frozen model is no pm.Model
# If any step has the stat "tune", as in PyMC 5.28.0, PyMC reads it from the first.
NEEDS_TUNE_STAT = "tune" in pm.NUTS.stats_dtypes_shapes


class Step(BlockedStep):
    """The private half of the step protocol. A subclass starts a chain in ``set_rng``."""

    def __init_subclass__(cls, state: type | None = None) -> None:
        if state is not None:
            cls._state_class = state

    def __reduce__(self) -> tuple:
        """PyMC's own way would send the model along, only to call ``__new__`` with it."""
        state = {name: value for name, value in vars(self).items() if "__newargs" not in name}
        return object.__new__, (type(self),), state

    def setup_chain(self, rng: Rng, tune: int, draws: int) -> None:
        """Start a chain. PyMC 5 calls ``set_rng`` itself."""
        self.set_rng(rng)

    def _shown_stats(self) -> dict[str, str]:
        titles = {"n_flips": "Flips", "divergences": "Divergences", "tree_size": "Grad evals"}
        return {name: title for name, title in titles.items() if name in self.stats_dtypes_shapes}

    def _progressbar_config(self, n_chains: int = 1) -> tuple[list, dict[str, list]]:
        columns = [
            TextColumn(f"{{task.fields[{name}]}}", table_column=Column(title, ratio=1))
            for name, title in self._shown_stats().items()
        ]
        return columns, {name: [0] * n_chains for name in self._shown_stats()}

    def _make_progressbar_update_functions(self) -> tuple:
        names = list(self._shown_stats())
        return (lambda stats: {name: stats[name] for name in names},)


def model_in_use(model: pm.Model | None) -> pm.Model:
    """The model, or that of the context, without the damage of PyMC 5.28's predictive sampling.

    That lists each observed variable a second time, after which the model has no logp.
    """
    model = pm.modelcontext(model)
    observed = getattr(model, "observed_RVs", [])
    if len(distinct := list(dict.fromkeys(observed))) < len(observed):
        list.__init__(observed, distinct)  # its own class allows nothing but appending
    return model


def without_transforms(model: pm.Model) -> pm.Model:
    """A copy. PyMC refuses to copy initial values, which an ordered prior usually has."""
    plain = object.__new__(type(model))
    vars(plain).update(vars(model), rvs_to_initial_values=dict.fromkeys(model.free_RVs))
    return remove_value_transforms(plain)


def has_own_step(rv: Variable) -> bool:
    """Whether a package's step claims it, as for BART, whose logp leaves out its prior."""
    methods = vars(pm).get("STEP_METHODS", pm.step_methods.STEP_METHODS)  # PyMC 5 reads the first
    return any(method._competence(rv, True)[0] > Competence.PREFERRED for method in methods)


def with_other_steps(model: pm.Model, own: Step, point: dict) -> CompoundStep:
    """The step, followed by those that PyMC assigns to the remaining variables."""
    if len(own.vars) == len(model.value_vars):
        return CompoundStep([own])
    _, rest = assign_step_methods(model, own)
    return CompoundStep(instantiate_steppers(model, [own], rest, initial_point=point))


def start_chain(step: CompoundStep, rng: Rng, tune: int, draws: int) -> None:
    if hasattr(step, "setup_chain"):
        step.setup_chain(rng, tune, draws)
    else:
        step.set_rng(rng)


def starting_points(model: pm.Model, initvals: dict | list[dict], chains: int) -> list[dict]:
    makers = make_initial_point_fns_per_chain(
        model=model, overrides=initvals, jitter_rvs=set(), chains=chains
    )
    return [make(seed) for seed, make in enumerate(makers)]


def op_class(distribution: str) -> type:
    """The class of the op behind one of PyMC's distributions."""
    return getattr(pm, distribution).rv_type


def is_markov_chain(op: Op) -> bool:
    """Whether it is that of pymc-extras, which is loaded already if a model uses it."""
    extras = sys.modules.get("pymc_extras.distributions.timeseries")
    return type(op) is getattr(extras, "DiscreteMarkovChainRV", None)


def has_derived_logp(op: Op) -> bool:
    """Whether it is a CustomDist whose logp PyMC derives from the graph of its ``dist``."""
    return isinstance(op, CustomSymbolicDistRV) and op.inline_logprob


def limited_parts(rv: Variable) -> tuple[Variable, Variable, Variable]:
    """The base distribution and the two limits of a Censored or Truncated variable."""
    op, (*base, lower, upper) = rv.owner.op, rv.owner.inputs
    if isinstance(op, pm.Censored.rv_type):
        return base[0], lower, upper
    return op.base_rv_op.make_node(*base).default_output(), lower, upper
