"""Look after one source in one chain: search while it tunes, audit it, and raise its alarms.

Everything here goes by the count of draws and never by the clock, so one seed gives one trace.
"""

import logging
from dataclasses import dataclass, field

import numpy as np

from pymc_tgs._base.types import Array, Rng
from pymc_tgs._graph.layout import Point, Space
from pymc_tgs._jump.modes import Effort
from pymc_tgs._jump.pace import Pace
from pymc_tgs._summaries.alarms import ALARMS, Alarm
from .held import LARGEST_SWITCH, NEGLIGIBLE, Rival, rivals
from .inspector import Inspector
from .leaps import Leap, find_leaps
from .ties import trapped

_log = logging.getLogger("pymc.tgs")
_SEARCHES = (4, 32, 128, 512)  # after these tuning draws
_SETTLED = 16  # draws after which a chain has had its chance to move, or to catch up
_AUDITS = (_SETTLED, 128)  # after these kept draws, and then
_BETWEEN_AUDITS = 512
_STILL_DRAWS = 40  # after which a switch that has not moved is tried at its other values
_FAR_BELOW = 25.0  # in logp


@dataclass
class Monitor:
    start_is_given: bool = False
    tuned: int = 0
    flips: int = 0  # while tuning
    kept: int = 0
    leaps: list[Leap] = field(default_factory=list)
    rival: Point | None = None  # a far better state, which the chain was not free to move to
    first: Array | None = None  # the first kept state, as long as `still` matters
    still: Array | None = None  # the coordinates that have not left it
    trapped: list[int] = field(default_factory=list)
    unmoved: Array | None = None  # the values of small variables, and NaN where they have moved
    held: list[int] = field(default_factory=list)
    oversized: bool = False
    stalled: bool = False
    logged: int = 0

    @property
    def alarms(self) -> int:
        return (
            Alarm.TRAPPED * bool(self.trapped)
            + Alarm.POOR_MODE * (self.rival is not None)
            + Alarm.OVERSIZED * self.oversized
            + Alarm.STALLED * self.stalled
            + Alarm.RIVAL_MODE * bool(self.held or any(leap.is_untried for leap in self.leaps))
        )

    def after_tuning_draw(
        self, inspector: Inspector, point: Point, flips: int, pace: Pace, rng: Rng
    ) -> Point | None:
        """New values, if a search has moved the chain."""
        self.tuned += 1
        self.flips += flips
        if not self.start_is_given:
            others = self._follow_switches(inspector, point, pace, self.tuned - _SEARCHES[0])
            if others and (best := max(others, key=lambda rival: rival.gain)).gain > NEGLIGIBLE:
                return best.point
        if self.tuned not in _SEARCHES:
            return None
        modes = inspector.search(point, pace, Effort(self.tuned, self.flips), rng)
        if modes is None:
            return None
        landscape, home, moved = inspector.landscape(point, rng), modes.states[0], None
        if modes.chosen:
            found = landscape.point_at(modes.states[modes.chosen])
            if self.start_is_given:
                self.challenge(inspector, point, found, rng)
            else:
                home = modes.states[modes.chosen]
                moved = {var.name: found[var.name] for var in inspector.source.vars}
        # The modes known so far are judged again, as the chain may have found better ones.
        known = [end for leap in self.leaps for end in (leap.near, leap.far)]
        self.leaps = find_leaps(inspector, landscape, home, [*known, *modes.states], rng)
        return moved

    def challenge(self, inspector: Inspector, point: Point, rival: Point, rng: Rng) -> None:
        """Remember a state if it is far better than the chain's."""
        if inspector.advantage(point, rival, rng) > _FAR_BELOW:
            self.rival = {var.name: rival[var.name] for var in inspector.source.vars}

    def after_kept_draw(self, inspector: Inspector, point: Point, pace: Pace, rng: Rng) -> None:
        self.kept += 1
        self.stalled |= inspector.is_stalled()
        is_due = self.kept in _AUDITS or self.kept % _BETWEEN_AUDITS == 0
        if self.rival is not None and (is_due or self.kept < _SETTLED):
            # The rival runs too: an orderly state is high at first, and then comes down.
            rival, self.rival = point | self.rival, None
            rival |= inspector.trial(rival, pace, rng).values
            self.challenge(inspector, point, rival, rng)
        if inspector.can_stick(pace):
            self._follow_still(inspector, point, is_due)
        if found := self._follow_switches(inspector, point, pace, self.kept):
            self.held = [rival.coordinate for rival in found]
        if is_due or self.kept == 1:
            self.oversized = inspector.is_oversized(point)
        if is_due:
            inspector.audit(point, self.kept)
            for alarm in Alarm if self.kept > _SETTLED else ():
                if self.alarms & alarm & ~self.logged:
                    _log.warning(ALARMS[alarm])
                    self.logged |= alarm

    def _follow_switches(
        self, inspector: Inspector, point: Point, pace: Pace, count: int
    ) -> list[Rival]:
        """The rivals of those that have not moved in so many draws, when it is time to look."""
        space, found = inspector.target.layout, []
        if count == 1 and isinstance(space, Space) and not inspector.likelihoods:
            is_small = {name: np.array(point[name].size <= LARGEST_SWITCH) for name in space.slices}
            self.unmoved = np.where(space.pack(is_small), space.pack(point), np.nan)
        if self.unmoved is None:
            return []
        still = self.unmoved == space.pack(point)
        self.unmoved[~still], self.held = np.nan, [i for i in self.held if still[i]]
        if count == _STILL_DRAWS and still.any():
            rng = np.random.default_rng(self.tuned + self.kept)
            found = rivals(inspector, point, still, pace, rng)
        if not still.any() or (count >= _STILL_DRAWS and not (found or self.held)):
            self.unmoved = None
        return found

    def _follow_still(self, inspector: Inspector, point: Point, is_due: bool) -> None:
        if self.kept == 1:
            self.first = inspector.target.layout.pack(point)
            self.still = np.ones(len(self.first), bool)
        if self.still is None:
            return
        self.still &= inspector.target.layout.pack(point) == self.first
        self.trapped = [i for i in self.trapped if self.still[i]]
        if is_due:
            if (still := inspector.suspects(self.still)).any():
                rng = np.random.default_rng(self.kept)
                self.trapped = trapped(inspector, point, still, rng)
            if not self.trapped:
                self.first = self.still = None
