"""Any likelihood: Metropolis steps from a normal surrogate.

Tuning fits a quadratic to the log likelihood. Under it the model is a weighted normal regression,
whose kernel proposes new indicators and effects, and the true likelihood accepts or rejects those.
The curvature is fixed after tuning, so the Gram rows can be kept.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from pymc_tgs._base.types import Array, Rng
from pymc_tgs._jump.pace import Pace, RecentMean
from pymc_tgs._jump.rule import Attention
from pymc_tgs._regression.design.design import Design
from pymc_tgs._regression.engine.prior import Prior
from pymc_tgs._regression.engine.problem import Problem
from pymc_tgs._regression.engine.scan import ScanMemory, Scanned
from pymc_tgs._regression.engine.windows import choose_scan
from .exact_draw import Metropolis
from .fitting import Fitter, Likelihood, Sample, Surrogate
from .posing import Posed, SlabState, draw_effects
from .unswitched import Terms

_WANTED = 0.45  # a share of accepted proposals, below which tuning shortens their reach
_STUCK, _STALLED = 0.005, 0.002  # the shares that mark a draw, and a chain, as going nowhere
_LEAST_REACH, _MOST_REACH = 0.02, 2.0  # above 1 it is a reserve against a few bad draws
# This share of the draws begin with steps under a flatter surrogate. A quadratic overstates the
# cost of dropping a strong effect, and without them a PIP of 0.996 can come out as 1.
_TEMPERED = 0.25
_MOST_ROUNDS = 40  # of Newton's method
_DRAW_TIME = 3e6  # ns: a few times what a draw costs in Python


@dataclass
class SurrogateMemory(ScanMemory):
    surrogate: Surrogate | None = None
    samples: list[Sample] = field(default_factory=list)  # since it was fitted
    size: RecentMean = field(default_factory=RecentMean)  # the number of included columns
    reach: float = _MOST_REACH
    accepted: float = 1.0  # the share of recent proposals
    kept: int = 0  # draws
    peaks: list | None = None  # of a likelihood with several

    @property
    def is_stalled(self) -> bool:
        return self.accepted < _STALLED


class SurrogateResponse:
    Memory = SurrogateMemory
    description = ", under a normal surrogate"
    default_duration = 100.0  # nominally: `_plan` decides

    def __init__(
        self, design: Design, terms: Terms, likelihood: Likelihood, prior: Prior,
        attention: Attention, budget: int, is_alone: bool,
    ):  # fmt: skip
        self._design, self._terms, self._likelihood = design, terms, likelihood
        self._fitter = Fitter(design, terms, likelihood, budget)
        self.scan = choose_scan(prior, attention, design, self._fitter.gram(design, None))
        self.default_flips = int(self.default_duration * self.scan.expected_rate)
        # Another step multiplies by all of X several times, and a draw should last as long. Without
        # one, it should still last long enough to repay the Gram matrices of tuning.
        self._time = _DRAW_TIME + (0.5 if is_alone else 8) * design.n * design.p
        self._flip_time = 3000 if prior.general else 4  # ns for each column

    def _plan(self, size: float) -> tuple[float, int]:
        """The duration of a step's jumps, and the steps in a draw, at this many included columns.

        The costlier it is to test a proposal, the further it should go. Times are guesses, in ns.
        """
        design, size = self._design, size + 1
        width = design.p if self.scan.is_whole else 250
        jumping = 1.5 * size * (200 + width * (self._flip_time + size / 4) + size**2)
        testing = 1000 + design.n * (self._likelihood.row_time + size / 4) + self._terms.matrix.nnz
        duration = float(np.clip(3 * (testing / jumping) ** 0.5, 1.0, 8.0))
        return duration, int(np.clip(self._time // (testing + duration * jumping), 8, 150))

    def log_likelihood(self, state: SlabState, linear_part: Array) -> float:
        return float(self._likelihood.values(linear_part[None], state.given)[0])

    def _pose(
        self, state: SlabState, memory: SurrogateMemory, heat: float = 1.0
    ) -> tuple[Posed, Metropolis]:
        assert memory.surrogate is not None
        posed = self._fitter.pose(state, memory.surrogate, heat)
        return posed, Metropolis(self._likelihood.address, self._fitter.pool, posed, state)

    def draw(
        self, state: SlabState, pace: Pace, memory: SurrogateMemory, rng: Rng
    ) -> tuple[Scanned, SlabState]:
        if memory.surrogate is None:
            state = self._approach_mode(state, rng, is_cautious=True)
            memory.surrogate = self._fitter.fit([Sample.of(state)], state, None, rng)
        if rng.random() < _TEMPERED:
            brief = replace(pace, duration=pace.duration / 2, tuning=False)
            state = self._steps(state, brief, memory, 2 ** rng.uniform(0.5, 2), rng)[1]
        result, state, metropolis = self._steps(state, pace, memory, 1.0, rng)
        accepted = metropolis.accepted
        memory.accepted += min(metropolis.steps / 200, 0.25) * (accepted - memory.accepted)
        # With hardly any tuning, the first kept draw begins at the very start.
        may_be_start = memory.kept == 0 and memory.size.count <= self.scan.least_tuning
        if accepted < _STUCK and (pace.tuning or may_be_start):
            state = self._approach_mode(state, rng, is_cautious=False)
        if pace.tuning:
            self._learn(state, accepted, memory, rng)
        else:
            memory.kept, memory.samples = memory.kept + 1, []
        return result, state

    def _steps(
        self, state: SlabState, pace: Pace, memory: SurrogateMemory, heat: float, rng: Rng
    ) -> tuple[Scanned, SlabState, Metropolis]:
        """A draw's Metropolis steps, under the surrogate divided by ``heat``."""
        posed, metropolis = self._pose(state, memory, heat)
        duration, steps = self._plan(memory.size.value)
        metropolis.set_steps(duration, memory.reach, is_counting=not pace.tuning)
        if pace.allows_shortcuts:
            pace = replace(pace, duration=pace.duration / self.default_duration * steps * duration)
        problem = posed.problem._replace(metropolis=metropolis)
        result = self.scan.draw(problem, state.x, pace, memory, rng)
        terms = posed.terms_at(metropolis.effects, metropolis.noise)
        state = state._replace(x=result.x.copy(), effects=metropolis.effects, terms=terms)
        return result, state, metropolis

    def pose(
        self, state: SlabState, memory: SurrogateMemory, rng: Rng
    ) -> tuple[Problem, Callable, Callable]:
        """The surrogate, and for any indicators what their logp lacks and a whole new state.

        Both are for one draw of the effects, or for the state's own. Choosing among several
        indicators by the logp thus made up is exact (Carlin and Chib 1995).
        """
        posed, metropolis = self._pose(state, memory)

        @cache
        def drawn(key: bytes) -> tuple[Array, Array, Array, float]:
            x = np.frombuffer(key, np.int64)
            is_own = np.array_equal(x, state.x)
            effects, noise = (state.effects, posed.noise) if is_own else posed.draw(x, rng)
            (columns,) = np.nonzero(effects)
            return columns, effects[columns], noise, metropolis.excess(x, effects, noise)

        def state_at(x: Array) -> SlabState:
            columns, included, noise, excess = drawn(x.tobytes())
            effects = np.zeros(self._design.p)
            effects[columns] = included
            new = state._replace(x=x, effects=effects, terms=posed.terms_at(effects, noise))
            return new if excess > -np.inf else state

        return posed.problem, lambda x: drawn(x.tobytes())[-1], state_at

    def _learn(self, state: SlabState, accepted: float, memory: SurrogateMemory, rng: Rng) -> None:
        """The surrogate is fitted again whenever the number of draws has doubled."""
        memory.size.add(np.count_nonzero(state.effects))
        draws = memory.size.count
        reach = memory.reach * np.exp(2 * (accepted - _WANTED) / (1 + draws / 16))
        memory.reach = float(np.clip(reach, _LEAST_REACH, _MOST_REACH))
        due, most = 1 << (draws - 1).bit_length(), int(np.clip(2**20 // self._design.n, 4, 64))
        if (due - draws) % max(due // (2 * most), 1) == 0:
            memory.samples.append(Sample.of(state))
        if draws == due:
            memory.surrogate = self._fitter.fit(memory.samples, state, memory.surrogate, rng)
            memory.samples = []

    def _approach_mode(self, state: SlabState, rng: Rng, is_cautious: bool) -> SlabState:
        """Newton's method, from a state so far out that Metropolis steps would hardly leave it.

        With ``is_cautious``, the likelihood counts only as much as its misfit allows, as a
        quasi-likelihood does. Otherwise a first poor fit could bring in every column.
        """
        fitter, reached = self._fitter, state
        for _ in range(_MOST_ROUNDS):
            sample = Sample.of(state)
            surrogate, here = fitter.fit([sample], state, None, rng), fitter.linear_part(sample)
            slope = self._likelihood.slope(here, state.given)
            misfit = max(is_cautious * (slope @ slope) / surrogate.curvature.weights.sum(), 1.0)
            new = self._at_mean(state, fitter.pose(state, surrogate, misfit), rng)
            change = fitter.linear_part(Sample.of(new)) - here
            gain, slack = slope @ change, misfit * (5 + np.count_nonzero(new.effects))
            # Go as far as the likelihood keeps some of the slope's promise.
            floor, least = self.log_likelihood(state, here) - slack, min(gain / 10, 3 * gain)
            for share in 0.5 ** np.arange(30):
                if self.log_likelihood(state, here + share * change) > floor + share * least:
                    break
            if share == 1:
                reached = new
                if abs(gain) < 2 * slack:
                    break
            state = new._replace(
                effects=state.effects + share * (new.effects - state.effects),
                terms=state.terms + share * (new.terms - state.terms),
            )
        return reached

    def _at_mean(self, state: SlabState, posed: Posed, rng: Rng) -> SlabState:
        """New indicators under a surrogate centred at the state, and the mean of all else."""
        problem, shear = posed.problem, posed.shear
        x = self.scan.draw(problem, state.x, Pace(False, 0, 3.0), ScanMemory(), rng).x.copy()
        effects = draw_effects(problem, x, None)
        terms = state.terms + (state.effects - effects) @ shear.matrix
        terms += shear.factor.solve(posed.gap)
        return state._replace(x=x, effects=effects, terms=terms)
