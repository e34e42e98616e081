"""Ops that people use. ``xp`` is NumPy or pytensor.tensor, so that each is written once."""

import numpy as np
import pytensor.tensor as pt

TABLE = np.sin(np.arange(64.0) ** 2).reshape(8, 8)


def constant(xp, array):
    return array if xp is np else pt.as_tensor(array)


def put(xp, v, index, new):
    if xp is pt:
        return pt.set_subtensor(v[index], new)
    v = v.copy()
    v[index] = new
    return v


def add_at(xp, v, index, more):
    if xp is pt:
        return pt.inc_subtensor(v[index], more)
    v = v.copy()
    np.add.at(v, index, more)
    return v


# Each maps a float vector v and the integer vector x, both of length n >= 3, to another.
MOVES = {
    "product": lambda xp, v, x, n: xp.tanh(v + 0.5) * x,
    "reverse": lambda xp, v, x, n: v[::-1] - 0.5 * v,
    "gather": lambda xp, v, x, n: v[np.arange(n) ** 2 % n] + 0.3 * x,
    "roll": lambda xp, v, x, n: xp.roll(v, 1) * v,
    "index by state": lambda xp, v, x, n: v[x % n],
    "lookup": lambda xp, v, x, n: v + constant(xp, TABLE[1])[x],
    "pair lookup": lambda xp, v, x, n: v + constant(xp, TABLE)[x, x[::-1]],
    "switch": lambda xp, v, x, n: xp.where(x[::-1] > 0, v, 1 - v),
    "cumsum": lambda xp, v, x, n: xp.cumsum(v),
    "cumprod": lambda xp, v, x, n: xp.cumprod(1 + 0.5 * xp.tanh(v)),
    "run of ones": lambda xp, v, x, n: v + xp.cumprod((x > 0).astype("int64")),
    "dot": lambda xp, v, x, n: xp.dot(np.resize(TABLE, (n, n)), v),
    "banded dot": lambda xp, v, x, n: xp.dot(v, np.eye(n) - np.eye(n, k=1)),
    "sort": lambda xp, v, x, n: xp.sort(v),
    "argmax": lambda xp, v, x, n: v + v[xp.argmax(x)],
    "outer": lambda xp, v, x, n: (v[:, None] * x[None, :2]).max(axis=1),
    "diff": lambda xp, v, x, n: xp.concatenate([v[:1], xp.abs(xp.diff(v))]),
    "set slice": lambda xp, v, x, n: put(xp, v, slice(0, 2), v[-2:] ** 2),
    "set by state": lambda xp, v, x, n: put(xp, v, x[0] % n, 1.5),
    "set by mask": lambda xp, v, x, n: put(xp, v, x > 0, -0.7) + 0.3 * v,
    "count by state": lambda xp, v, x, n: add_at(xp, v, x % n, 1.0),
    "masked sum": lambda xp, v, x, n: v - v[x > 0].sum() / 2,
    "length of a mask": lambda xp, v, x, n: v * (v[x > 0].shape[0] - 1),
    "slice by state": lambda xp, v, x, n: v + v[: x[-1] % n].sum(),
    "arange of state": lambda xp, v, x, n: v - xp.arange(x[0] + 2).sum() / 3,
    "int8 wraps": lambda xp, v, x, n: v + (x.astype("int8") * np.int8(100)).astype("float64") / 99,
    "uint8 wraps": lambda xp, v, x, n: v + (x.astype("uint8") - np.uint8(1)).astype("float64") / 99,
    "bool logic": lambda xp, v, x, n: v + (x.astype("bool") ^ ~x[::-1].astype("bool")),
    "floor division": lambda xp, v, x, n: v + (x - 1) // 2,
    "clip": lambda xp, v, x, n: xp.clip(v, 0.1, 0.9) + xp.minimum(x, x[0]),
}

# Hard constraints on x. They are on integers, where rounding can't part the twins.
TIES = {
    "equal ends": lambda xp, x: xp.isclose(x[0], x[-1]),
    "different ends": lambda xp, x: xp.abs(x[0] - x[-1]) > 0,
    "even sum": lambda xp, x: x.sum() % 2 < 1,
    "fixed sum": lambda xp, x: xp.abs(x.sum() - 3) < 1,
    "bounded sum": lambda xp, x: x.sum() <= 3,
    "ordered": lambda xp, x: xp.all(x[1:] >= x[:-1]),
    "no neighbours": lambda xp, x: ~xp.any((x[1:] > 0) & (x[:-1] > 0)),
}


def compose(xp, program, x, n):
    v = x * np.linspace(0.4, 1.1, n)
    for name in program:
        v = MOVES[name](xp, v, x, n)
    return v
