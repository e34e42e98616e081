"""Between a model's normal variables and the effects that the regression engine works with."""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
import scipy.sparse as sp
from pytensor.graph.basic import Variable

from pymc_tgs._base.types import Array, Rng
from pymc_tgs._graph.cliques import distinct_rows
from pymc_tgs._graph.layout import Layout, Point
from pymc_tgs._graph.target import Snapshot
from pymc_tgs._regression.quadratic.posing import SlabPrior
from pymc_tgs._regression.recognise.slab import Lookalike, Slab

_TINY = 1e-200  # a variance, in place of 0
_LARGEST_SHIFT = 1e12  # of a slab's squared mean over its variance
_MOST_CORRELATED = 2000


class Values(NamedTuple):
    """The priors at one point. The first three have a row for each value of an indicator."""

    base: Array  # an effect is base + slope · its element's deviation
    slope: Array
    sd: Array  # by element
    covariance: Array  # of the elements, along the last axis of the slab; or empty
    swapped: Array  # by indicator: 1 where the wider state is gamma = 0
    prior: SlabPrior
    tilt: Array  # by indicator: what the slab's mean adds to the log odds
    flaw: str | None  # why the effects can't be integrated out


class Normals:
    def __init__(self, snapshot: Snapshot, slab: Slab, space: Layout):
        columns, point, self._space = slab.columns, snapshot.point, space
        self._elements, self._owner = columns.elements, columns.owner
        self._sd_owner = columns.sd_owner
        self.layout = Layout([prior.value for prior in slab.normals], point)
        self._p, self._name = len(columns.owner), self.owning(columns.elements[:1])[0].name
        self._correlated = self._find_correlated(slab)
        places = self.layout.split(np.arange(self.layout.size))
        self._fields = [(field, field.layout.pack(places, int)) for field in slab.fields]
        in_fields = np.zeros(self.layout.size, bool)
        for _, own in self._fields:
            in_fields[own] = True
        self._is_linked = in_fields[self._elements]  # by effect
        self._term_of = np.zeros(self.layout.size, np.int64)  # by element
        self._term_of[columns.elements[self._p :]] = np.arange(columns.terms.shape[1])
        # The pairs of terms that fields link, in order, and the pair of each entry of their Qs.
        pairs = [self._term_of[own[field.places]] for field, own in self._fields]
        if pairs:
            distinct, self._pair_of = distinct_rows(np.hstack(pairs).T)
            self._pairs = np.ascontiguousarray(distinct.T, np.int32)
        graphs = [columns.effects, *(prior.sd for prior in slab.normals)]
        graphs += [prior.covariance for prior in slab.normals if prior.covariance is not None]
        width = point[self._name].shape[-1] if self._correlated else 0
        state = Layout([*space.vars, *(prior.deviation for prior in slab.normals)], point)
        size = len(self._elements) + self.layout.size + width**2
        is_hot = bool(getattr(columns.matrix, "clusters", ()))  # whose sds move in every round
        self._evaluate = snapshot.evaluator(graphs, state, size, is_hot)
        self._known: tuple[Array, Values] | None = None
        self._with_means = Layout([p.value for p in slab.normals if p.mean is not None], point)
        means = [
            pt.broadcast_to(prior.mean, point[prior.value.name].shape)
            for prior in slab.normals
            if prior.mean is not None
        ]
        self._means: Any = means and snapshot.evaluator(
            means, Layout([], {}), self._with_means.size, False
        )
        self._depth = len(means)

    def owning(self, elements: Array) -> list[Variable]:
        """The variables that have these elements."""
        is_among = np.bincount(elements, minlength=self.layout.size) > 0
        return [var for var in self.layout.vars if is_among[self.layout.slices[var.name]].any()]

    def _find_correlated(self, slab: Slab) -> slice | None:
        names = [prior.value.name for prior in slab.normals if prior.covariance is not None]
        if not names:
            return None
        place, switched = self.layout.slices[names[0]], np.sort(self._elements[: self._p])
        is_all = np.array_equal(switched, np.arange(place.start, place.stop))
        if len(names) > 1 or not is_all or (self._sd_owner[place] >= 0).any():
            raise Lookalike(
                f"{names[0]} has a covariance, and is not the one variable whose every element an "
                "indicator multiplies"
            )
        if self._p > _MOST_CORRELATED:
            raise Lookalike(f"{names[0]} has a covariance, and over {_MOST_CORRELATED} elements")
        return place

    def values(self, point: Point) -> Values:
        context = self._evaluate.context.pack(point)
        if self._known is None or not np.array_equal(context, self._known[0]):
            corners = np.repeat(
                [[0, 0], [1, 0], [0, 1], [1, 1]], [self._space.size, self.layout.size], 1
            )
            self._known = context, self._read(self._evaluate(corners, context))
        return self._known[1]

    def _read(self, out: Array) -> Values:
        count, p, owner = len(self._elements), self._p, self._owner
        effects, sd, covariance = np.split(out, [count, count + self.layout.size], axis=1)
        base, slope, sd = effects[:2] - effects[0], effects[2:] - effects[:2], sd[:2]
        with np.errstate(invalid="ignore"):  # a flat prior, times 0
            variance = np.nan_to_num((slope * sd[:, self._elements]) ** 2, posinf=np.inf)
        (off, on), mean = variance[:, :p], base[1, :p].copy()
        extra, spike = np.maximum(np.abs(on - off), _TINY), np.sqrt(np.minimum(off, on))
        narrower, wider = (np.bincount(owner, test) > 0 for test in (on < off, on > off))
        shifts, correlation, flaw = mean**2 / extra, np.zeros((0, 0)), None
        width = round(covariance.shape[1] ** 0.5)
        covariance = covariance[0].reshape(width, width)
        if self._correlated:
            rows, within = np.divmod(self._elements[:p] - self._correlated.start, width)
            scale = np.where(slope[1, :p] < 0, -1, 1) / np.sqrt(covariance.diagonal()[within])
            correlation = covariance[np.ix_(within, within)] * np.outer(scale, scale)
            correlation *= rows[:, None] == rows
            if off.any():
                flaw = f"{self._name} has both a covariance and a spike"
        if (narrower & wider).any() or mean[narrower[owner]].any() or shifts.max() > _LARGEST_SHIFT:
            flaw = f"the indicators do not choose between a narrow and a wide prior of {self._name}"
        if mean.any() and spike.any() and self._evaluate.context.size:  # the two might swap
            flaw = f"{self._name} has both a mean and a spike, and depends on other variables"
        if not (sd > 0).all():
            flaw = f"the scale of {self._name} is not positive"
        self._lift(slope, sd, narrower[owner])
        with np.errstate(invalid="ignore"):  # fmax passes over a flat prior times 0
            precision = 1 / np.fmax((slope[0, p:] * sd[0, self._elements[p:]]) ** 2, _TINY)
        prior = SlabPrior(mean, extra, correlation, spike, precision)
        tilt = -np.bincount(owner, shifts) / 2
        return Values(base, slope, sd, covariance, narrower.astype(np.int64), prior, tilt, flaw)

    def _lift(self, slope: Array, sd: Array, is_swapped: Array) -> None:
        """Raise the slopes of effects whose variance is under ``_TINY`` to what gives them that.

        No likelihood can tell, and the element then follows its prior, even if multiplied by 0.
        """
        sd, is_term = sd[:, self._elements], np.ones(len(self._elements) - self._p, bool)
        with np.errstate(divide="ignore"):
            least = np.sqrt(_TINY) / np.where(self._is_linked & (sd == np.inf), 1.0, sd)
        is_wider = np.array([np.append(is_swapped, is_term), np.append(~is_swapped, is_term)])
        np.copyto(slope, np.copysign(least, slope), where=is_wider & (abs(slope) < least))

    def with_fields(self, values: Values, point: Point, count: int) -> SlabPrior:
        """The prior of ``count`` terms."""
        prior, elements, slope = values.prior, self._elements[self._p :], values.slope[0, self._p :]
        if not self._fields:
            return prior
        scale, entries, pull = np.zeros(self.layout.size), [], np.zeros(count)
        scale[elements] = np.divide(
            1, slope, np.zeros(len(slope)), where=self._is_linked[self._p :]
        )
        fixed = self.layout.pack(point) - self.deviations(point)
        for field, own in self._fields:
            (precision, at_zero), by = field.at(point), scale[own]
            entries.append(precision.data * by[precision.row] * by[precision.col])
            np.add.at(pull, self._term_of[own], by * (at_zero - precision @ fixed[own]))
        rows, columns = self._pairs
        ends = np.searchsorted(rows, np.arange(count + 1))
        summed = np.bincount(self._pair_of, np.concatenate(entries))
        linked = sp.csr_array((summed, columns, ends.astype(np.int32)), (count, count))
        return prior._replace(linked=linked, pull=pull)

    def _by_effect(self, rows: Array, gamma: Array) -> Array:
        out = rows[0].copy()
        np.copyto(out[: self._p], rows[1, : self._p], where=gamma[self._owner] == 1)
        return out

    def _sd(self, values: Values, gamma: Array) -> Array:
        return np.where(gamma[self._sd_owner] == 1, values.sd[1], values.sd[0])

    def deviations(self, point: Point) -> Array:
        means = self._with_means.unpack(self._means.at(point)) if self._means else {}
        return self.layout.pack(point | {name: point[name] - mean for name, mean in means.items()})

    def effects(self, values: Values, gamma: Array, deviations: Array) -> Array:
        """Those of the columns, and then of the terms."""
        slope = self._by_effect(values.slope, gamma)
        return self._by_effect(values.base, gamma) + slope * deviations[self._elements]

    def log_prior(self, point: Point, gamma: Array) -> float:
        values, deviations = self.values(point), self.deviations(point)
        sd = self._sd(values, gamma)
        logp = -((deviations / sd) ** 2) / 2 - np.log(np.where(sd < np.inf, sd, 1.0))
        if self._correlated:
            rows = deviations[self._correlated].reshape(-1, len(values.covariance))
            logp[self._correlated] = (
                -(rows * np.linalg.solve(values.covariance, rows.T).T).ravel() / 2
            )
        for field, own in self._fields:
            (precision, pull), at = field.at(point), field.layout.pack(point)
            logp[own] += at * (pull - precision @ at / 2)
        return float(logp.sum())

    def log_volume(self, values: Values, gamma: Array) -> float:
        """Of the terms' elements for a unit of the terms, and of the elements with no effect."""
        sd, slope = self._sd(values, gamma), self._by_effect(values.slope, gamma)
        has_effect = np.bincount(self._elements, slope != 0, len(sd)) > 0
        return np.log(sd[~has_effect & (sd < np.inf)]).sum() - np.log(abs(slope[self._p :])).sum()

    def point_at(self, point: Point, gamma: Array, effects: Array, rng: Rng | None) -> Point:
        """The variables that have these effects.

        An element that has none follows its prior, or without ``rng`` is at its mean.
        """
        values, new = self.values(point), self._space.decode(gamma)
        sd, slope = self._sd(values, gamma), self._by_effect(values.slope, gamma)
        standard = rng.standard_normal(len(sd)) if rng else 0.0
        deviations = np.where(sd < np.inf, sd * standard, self.layout.pack(point))
        (known,) = np.nonzero(slope)
        elements = self._elements[known]
        deviations[elements] = (effects - self._by_effect(values.base, gamma))[known] / slope[known]
        if self._correlated and rng:
            is_known = (np.bincount(elements, minlength=len(sd)) > 0)[self._correlated]
            _fill_in(deviations[self._correlated], is_known, values.covariance, rng)
        new |= (apart := self.layout.unpack(deviations))
        for _ in range(self._depth):  # each round gets one more level of a hierarchy right
            means = self._with_means.unpack(self._means.at(point | new))
            sums = {name: np.asarray(apart[name] + mean) for name, mean in means.items()}
            if all(np.array_equal(value, new[name]) for name, value in sums.items()):
                break
            new |= sums
        return new


def _fill_in(values: Array, is_known: Array, covariance: Array, rng: Rng) -> None:
    """Draw the unknown elements of each row of normals, given the known ones."""
    rows, is_known = (array.reshape(-1, len(covariance)) for array in (values, is_known))
    fresh = rng.standard_normal(rows.shape) @ np.linalg.cholesky(covariance).T
    for row, known, drawn in zip(rows, is_known, fresh, strict=True):
        gaps = np.linalg.solve(covariance[np.ix_(known, known)], row[known] - drawn[known])
        row[~known] = drawn[~known] + covariance[np.ix_(~known, known)] @ gaps
