"""The parts of PyTensor's Scan."""

from typing import NamedTuple

from pytensor.graph.basic import Apply, Variable
from pytensor.scan.op import Scan
from pytensor.tensor.subtensor import IncSubtensor

from .pytensor import inner_graph


class Output(NamedTuple):
    """A tensor that a scan fills in step by step."""

    outer: Variable  # with the initial values first, if it has any
    inner: Variable  # one step's value
    initial: Variable | None
    taps: dict[Variable, int]  # the inner inputs that are its past values, and how far back


class Loop(NamedTuple):
    steps: Variable
    sequences: dict[Variable, Variable]  # by inner input
    constants: dict[Variable, Variable]  # likewise
    outputs: list[Output]


def loop_of(node: Apply | None) -> Loop | None:
    """None unless it is a scan of a set number of steps, as `pytensor.scan` makes it."""
    if node is None or not isinstance(op := node.op, Scan) or op.info.as_while or op.info.n_mit_mot:
        return None
    inputs, (inner, results) = list(node.inputs), inner_graph(op)
    past = iter([*op.inner_mitsot(inner), *op.inner_sitsot(inner)])
    buffers = [*op.outer_mitsot(inputs), *op.outer_sitsot(inputs)]
    outputs = []
    for k, buffer in enumerate(buffers):
        if not isinstance(getattr(buffer.owner, "op", None), IncSubtensor):
            return None
        taps = {next(past): -tap for tap in op.info.tap_array[k]}
        outputs.append(Output(node.outputs[k], results[k], buffer.owner.inputs[1], taps))
    for k in range(len(buffers), len(buffers) + op.info.n_nit_sot):
        outputs.append(Output(node.outputs[k], results[k], None, {}))
    return Loop(
        inputs[0],
        dict(zip(op.inner_seqs(inner), op.outer_seqs(inputs), strict=True)),
        dict(zip(op.inner_non_seqs(inner), op.outer_non_seqs(inputs), strict=True)),
        outputs,
    )
