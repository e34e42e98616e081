"""Random variables whose distribution is an object of ours: a *law*."""

from typing import Any, Protocol

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.random import Generator
from pymc.distributions.distribution import _support_point
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.logprob.abstract import _logprob
from pytensor.compile import optdb
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.tensor.random.basic import BernoulliRV, uniform
from pytensor.tensor.random.op import RandomVariable

from pymc_tgs._base.types import Array, Rng
from .pytensor import PythonOp


class Law(Protocol):
    """Its values have the shape of its first parameter."""

    name: str

    def logp(self, value: Variable, *parameters: Variable) -> Variable: ...

    def draw(self, rng: Rng, *parameters: Array) -> Array: ...

    def support_point(self, first: Variable) -> Variable | Array: ...


class LawRV(RandomVariable):
    __props__ = (*RandomVariable.__props__, "law")

    def __init__(self, law: Law, **props: object):
        super().__init__(**props)
        self.law, title = law, law.name.title().replace("-", "")
        self._print_name = title, rf"\operatorname{{{title}}}"

    @classmethod
    def of(cls, law: Law, signature: str, dtype: str, *parameters: Variable) -> Variable:
        op = cls(law, name=law.name.replace("-", "_"), signature=signature, dtype=dtype)
        return op.make_node(pytensor.shared(np.random.default_rng()), None, *parameters).outputs[1]

    def rng_fn(self, rng: Rng, first: Array, *others: Any) -> Array:
        *others, size = others  # type: ignore[assignment]
        if size is not None:
            first = np.broadcast_to(first, (*size, *first.shape[first.ndim - self.ndim_supp :]))
        return self.law.draw(rng, first, *others)


class IndicatorsRV(LawRV, BernoulliRV):
    """Binary values with a joint law. PyMC's default steps know them by the second class."""


@_logprob.register(LawRV)
def _logp(
    op: LawRV, values: list, rng: Variable, size: Variable, *parameters: Variable, **_: object
) -> Variable:
    return op.law.logp(*values, *parameters)


@_support_point.register(LawRV)
def _start(
    op: LawRV, rv: Variable, rng: Variable, size: Variable, first: Variable, *others: Variable
) -> Variable:
    return pt.as_tensor(op.law.support_point(first))


class _SeededDraw(PythonOp):
    def __init__(self, law: Law):
        self.law = law

    def make_node(self, *inputs: Variable) -> Apply:
        return self.apply(inputs, None)

    def compute(self, *inputs: Array) -> Array:
        rng = np.random.default_rng(int(inputs[0] * 2**53))
        return np.array(self.law.draw(rng, *inputs[1:]), float).ravel()


@node_rewriter([LawRV])
def _draw_from_seed(graph: object, node: Apply) -> list[Variable]:
    """numba would warn of a Python draw, and would take the indicators for independent ones."""
    (rng, size, first, *others), op = node.inputs, node.op
    if not rv_size_is_none(size):
        first = pt.broadcast_to(first, (*size, *tuple(first.shape)[first.ndim - op.ndim_supp :]))
    next_rng, seed = uniform.make_node(rng, None, np.float64(0), np.float64(1)).outputs
    draws = _SeededDraw(op.law)(seed, first, *others)
    return [next_rng, draws.reshape(first.shape, ndim=first.ndim).astype(op.dtype)]


optdb.register("pymc_tgs_draws", in2out(_draw_from_seed), "numba", "jax", position=0.5)
