"""Leaps: moves between modes that tuning has found, and that the jumps would hardly connect.

A leap changes all the coordinates in which two modes differ. It is an exclusive or of the values
with fixed bits, so it is its own inverse and any two leaps commute. The states that some leaps
make of the present one are therefore the same from each of them, and choosing among those in
proportion to their mass leaves the posterior invariant. For weighted draws, a state's mass is
the one that their jumps leave invariant: its probability over its weight.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logsumexp, softmax

from pymc_tgs._base.types import Array, Rng
from pymc_tgs._graph.layout import Point
from pymc_tgs._jump.pace import Pace
from .barriers import MOST_EXAMINED, across_barrier
from .inspector import Inspector, Landscape
from .source import Draw

_MOST_KEPT, _MOST_AT_ONCE = 6, 3  # leaps; k of them reach 2^k states
_PARTS = 4  # of a draw. The modes' shares are as precise as from so many times the draws
_LIKELY = 0.02  # the chance of a landing that is worth a draw of its own
_FAR_APART = 15.0  # in logp: such modes can't be of like mass
_NEGLIGIBLE, _WORTH_WAITING = 1e-3, 1e-2  # shares of the mass
_VISITS = (3.0, 15.0, 75.0)  # durations of draws, one after another, from each end of a leap
_SEPARATE = 30.0  # times: some value must be this much likelier in the one mode than in the other
_HELD = 0.03  # a mode must keep some predictor of its own at least this probable
_ENOUGH_CROSSINGS = 10
_STAYS_TIMED = 24  # short draws, from each end


@dataclass
class Leap:
    near: Array  # the values in one mode
    far: Array  # and in the other
    share: float  # roughly, the lighter mode's share of the two
    marks: Array  # for each mode, the coordinate whose value there is most its own
    stays: tuple[float, float] = (1.0, 1.0)  # for each: the parts of draws that a visit lasts
    # The rest is counted after tuning.
    side: int = 0  # where the chain was last seen: 0 near, 1 far
    parts: int = 0
    crossings: int = 0  # by leaps or by jumps

    @property
    def bits(self) -> Array:
        return self.near ^ self.far

    @property
    def is_untried(self) -> bool:
        """Whether the draws so far may misjudge the shares of its modes, and not show it."""
        if self.share < _WORTH_WAITING or self.crossings >= _ENOUGH_CROSSINGS:
            return False
        # Rare visits that are brief can't add up to much.
        error = np.sqrt(1 + self.crossings / 2) * self.stays[1 - self.side] / max(self.parts, 1)
        return error > 2 * _WORTH_WAITING

    def side_of(self, values: Array, otherwise: int) -> int:
        i, j = self.marks
        is_near, is_far = values[i] == self.near[i], values[j] == self.far[j]
        return otherwise if is_near == is_far else int(is_far)

    def follow(self, values: Array) -> None:
        before, self.side = self.side, self.side_of(values, self.side)
        self.crossings += self.side != before
        self.parts += 1


def find_leaps(
    inspector: Inspector, landscape: Landscape, home: Array, rivals: list[Array], rng: Rng
) -> list[Leap]:
    """Those from the state ``home`` to any rivals that are of like mass, and beyond a barrier."""
    found: dict[bytes, Leap | None] = {}
    height = landscape.logp(home)
    for rival in {rival.tobytes(): rival for rival in rivals}.values():
        distance = np.count_nonzero(home != rival)
        if distance < 2 or not abs(landscape.logp(rival) - height) < _FAR_APART:
            continue
        ends: tuple[Array, Array] | None = home, rival
        if distance <= MOST_EXAMINED:
            ends = across_barrier(
                landscape.logp, home, rival, np.log(inspector.source.tuning.least_rate)
            )
        if ends is not None and (key := (ends[0] ^ ends[1]).tobytes()) not in found:
            found[key] = _weighed(inspector, landscape, *ends, rng)
    leaps = [leap for leap in found.values() if leap is not None]
    return sorted(leaps, key=lambda leap: -leap.share)[:_MOST_KEPT]


def _weighed(
    inspector: Inspector, landscape: Landscape, near: Array, far: Array, rng: Rng
) -> Leap | None:
    """The leap, unless the jumps get round the barrier or one side has hardly any mass."""
    ends = [landscape.point_at(near), landscape.point_at(far)]
    differing = np.flatnonzero(near != far)
    for _ in range(3):  # even a rare crossing may fall into one try
        if (visits := _visit(inspector, ends, differing, rng)) is not None:
            break
    else:
        return None
    # A broad mode has more mass than its height shows. A chain that has left a mode would make it
    # seem broad, so each is judged by the visit that kept nearest to it.
    near_share, far_share = (np.log(visits[:, k, k]).sum(axis=1).max() for k in (0, 1))
    gain = (landscape.logp(far) - far_share) - (landscape.logp(near) - near_share)
    share, shares = float(expit(-abs(gain))), visits.mean(axis=0)
    marks = differing[[np.argmax(shares[k, k] / (shares[1 - k, k] + _NEGLIGIBLE)) for k in (0, 1)]]
    leap = Leap(near, far, share, marks)
    if share >= _WORTH_WAITING:
        leap.stays = (
            _stay(inspector, leap, ends[0], 0, rng),
            _stay(inspector, leap, ends[1], 1, rng),
        )
    return leap if share > _NEGLIGIBLE else None


def _stay(inspector: Inspector, leap: Leap, start: Point, side: int, rng: Rng) -> float:
    """The mean number of short draws, each with its leap, until the chain leaves that side."""
    point, left = start, 0
    for _ in range(_STAYS_TIMED):
        point = point | inspector.trial(point, Pace(False, 0, _VISITS[1]), rng).values
        values, landscape = inspector.space.pack(point, np.int64), inspector.landscape(point, rng)
        states, _chances, landed = _leap(landscape, [leap], values, rng)
        if leap.side_of(states[landed], side) != side:
            point, left = start, left + 1
    return _STAYS_TIMED / max(left, 0.1)


def _visit(inspector: Inspector, ends: list[Point], differing: Array, rng: Rng) -> Array | None:
    """How probable the ends' values are, by visit, the end that the chain started from, the end
    whose values they are, and the coordinate. None if the chain forgets where it started."""
    space, points, found = inspector.space, ends, []
    is_higher = (space.pack(ends[0]) > space.pack(ends[1]))[differing]
    for duration in _VISITS:
        visits = [inspector.trial(point, Pace(False, 0, duration), rng) for point in points]
        points = [point | visit.values for point, visit in zip(points, visits, strict=True)]
        if space.has_cells:  # whose draws keep no probabilities, so the nearer end gets it all
            reached, begun = (np.array(list(map(space.pack, some))) for some in (points, ends))
            gaps = np.abs(reached[:, None] - begun)
            shares = np.where(4 * gaps < gaps[:, ::-1], 1.0, 1e-6)[..., differing]
            is_separate = (shares[0, 0] * shares[1, 1] == 1).all()
        else:
            shares = np.array([[v.shares(space, end)[differing] for end in ends] for v in visits])
            is_separate = (shares.max(0) > _SEPARATE * (shares.min(0) + _NEGLIGIBLE)).any()
            # The chains may also differ because one is slow, after the other has left its end.
            for k, own in enumerate((is_higher, ~is_higher)):
                is_separate &= not own.any() or shares[k, k, own].max() > _HELD
        if not is_separate:
            return None
        found.append(shares)
    return np.array(found)


def draw_with_leaps(
    inspector: Inspector, leaps: list[Leap], point: Point, pace: Pace, rng: Rng
) -> Draw:
    """A draw in a few parts, each of which begins with a leap."""
    parts, log_shares, flips = [], [], 0
    for brief, length in _divided(pace, rng):
        values, landscape = inspector.space.pack(point, np.int64), inspector.landscape(point, rng)
        if pace.weighted:
            landscape = _of_the_jumps(inspector, landscape, rng)
        states, chances, landed = _leap(landscape, leaps, values, rng)
        if not pace.tuning:
            for leap in leaps:
                leap.follow(states[landed])
        # Averaging over the likely landings takes the luck of the leap out of the estimates.
        is_averaged = chances[landed] > _LIKELY and not pace.tuning
        starts = np.flatnonzero(chances > _LIKELY) if is_averaged else [landed]
        pace.has_leapt |= not pace.tuning and list(starts) != [0]
        brief.has_leapt = pace.has_leapt
        for k in starts:
            start = landscape.point_at(states[k])
            parts.append(part := inspector.source.draw(start, brief, inspector.memory, rng))
            log_shares.append(np.log(length * chances[k] / chances[starts].sum()) + part.log_weight)
            if k == landed:
                point, last, flips = start | part.last, part, flips + part.flips
    if (log_weight := logsumexp(log_shares)) == -np.inf:  # it met only forbidden states
        return last._replace(flips=flips)
    shares = softmax(log_shares).tolist()
    stats = {
        name: np.asarray(sum(w * part.stats[name] for w, part in zip(shares, parts, strict=True)))
        for name in last.stats
    }
    if pace.weighted:
        reported = parts[rng.choice(len(parts), p=shares)].values
        last = last._replace(values=reported, log_weight=float(log_weight))
    return last._replace(stats=stats, flips=flips)


def _divided(pace: Pace, rng: Rng) -> list[tuple[Pace, float]]:
    """The parts of a draw, each with its share of the whole."""
    if not pace.weighted:
        return [(replace(pace, duration=pace.duration / _PARTS), 1 / _PARTS)] * _PARTS
    # Every other jump leaves a mode, so parts of one length might all end where no leap fits.
    counts = rng.multinomial(pace.flips, [1 / _PARTS] * _PARTS).tolist()
    return [(replace(pace, flips=count), count / pace.flips) for count in counts if count]


def _of_the_jumps(inspector: Inspector, landscape: Landscape, rng: Rng) -> Landscape:
    def logp(values: Array) -> float:
        if (height := landscape.logp(values)) == -np.inf:
            return height
        return (
            height - inspector.trial(landscape.point_at(values), Pace(True, 0, 0.0), rng).log_weight
        )

    return Landscape(logp, landscape.point_at)


def _leap(
    landscape: Landscape, leaps: list[Leap], values: Array, rng: Rng
) -> tuple[list[Array], Array, int]:
    """The states within reach, of which the first is ``values``, their chances, and the choice."""
    states = [values]
    for k in rng.permutation(len(leaps))[:_MOST_AT_ONCE]:
        states += [state ^ leaps[k].bits for state in states]
    log_mass = np.array([landscape.logp(state) for state in states])
    # Weighted draws may have left the chain on a forbidden state, from which only jumps lead.
    if log_mass[0] == -np.inf:
        return [values], np.ones(1), 0
    chances = softmax(log_mass)
    return states, chances, int(rng.choice(len(states), p=chances))
