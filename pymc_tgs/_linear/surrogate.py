"""Binary and count responses on an ordinary table: Metropolis steps from a normal surrogate.

Pólya-Gamma weights overstate what a rare event tells, so a chain on them alone moves slowly. The
surrogate is a quadratic that tuning fits to the log likelihood. The regression
kernel proposes a whole new model under it, with no pass over X, and the true likelihood accepts or
rejects that. Each draw ends with an augmented round, which the surrogate's tails can't hold up.
"""

from typing import Any

import numpy as np
from scipy.special import expit

from pymc_tgs._jump import elementary
from pymc_tgs._jump.pace import Pace
from pymc_tgs._linear.augmented import AugmentedResponse
from pymc_tgs._linear.design import Design
from pymc_tgs._linear.gram import HeldGram
from pymc_tgs._linear.likelihoods import KnownNoise
from pymc_tgs._linear.problem import Problem
from pymc_tgs._linear.rare import find_rare, move_rare
from pymc_tgs._linear.scan import Scanned, learn_scores
from pymc_tgs._linear.slab import SlabState, draw_effects
from pymc_tgs._numba import kernel

_PROPOSAL = Pace(False, 0, 5.0)  # long enough for most indicators to forget their start
_FIRST_FIT = 4  # the surrogate is fitted at this tuning draw, and now and then after it
_TUNING_STEPS = 2
_LEAST_ACCEPTED = 0.05
_UNCERTAIN = 0.003  # nearer to 0 or 1, counting the states is less precise than the augmented round


def is_table(design: Design) -> bool:
    return design.p <= (256 if design.members is None else 512) and design.n * design.p <= 2**23


class SurrogateResponse(AugmentedResponse):
    def __init__(self, *arguments: Any, has_intercept: bool, **options: Any):
        super().__init__(*arguments, has_intercept=has_intercept, is_table=True, **options)
        design = self._design
        self._held: np.ndarray | None = None
        self._rare = find_rare(design, self._y, has_intercept, self._prior.heredity is None)
        self._width, self.default_flips = design.p + has_intercept, 200
        # The steps take about twice as long as the round: both costs are in nanoseconds.
        round_cost = design.n * (120 + 2 * design.p + 0.03 * design.p**2) + 3e5
        self._steps = int(np.clip(2 * round_cost / (10 * design.n + 2e5), 4, 16))

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_held": None}

    @property
    def _columns(self) -> np.ndarray:
        if self._held is None:
            columns = self._design.columns(np.arange(self._design.p))
            self._held = np.vstack([columns, np.ones(self._design.n)])[: self._width]
        return self._held

    def _products(self, weights: np.ndarray) -> np.ndarray:
        scaled = self._columns * np.sqrt(weights)
        return scaled @ scaled.T

    def _weighted(self, state: SlabState, weights: np.ndarray, response: np.ndarray) -> Problem:
        return self._problem(state, self._products(weights), response)

    def _problem(self, state: SlabState, products: np.ndarray, response: np.ndarray) -> Problem:
        gram, ridge = HeldGram(self._design, self._columns, products), 1 / state.values.extra
        response = self._columns @ response
        return Problem(gram, gram.diagonal, response, ridge, state.log_odds, KnownNoise(1.0))

    def _fitted(self, state: SlabState) -> np.ndarray:
        active = np.flatnonzero(state.effects)
        return state.effects[active] @ self._columns[active]

    def draw(
        self, state: SlabState, pace: Pace, memory: dict, rng: Any
    ) -> tuple[Scanned, np.ndarray]:
        state, rare_shares = self._move_rare(state, rng)
        x, fitted, counted = state.x, self._fitted(state), None
        if "fit" in memory and (pace.tuning or memory["accepted"] > _LEAST_ACCEPTED):
            x, fitted, counted, accepted = self._metropolis(state, fitted, memory, pace.tuning, rng)
            memory["accepted"] += 0.05 * pace.tuning * (accepted - memory["accepted"])
        problem = self._augment(state, fitted, rng)
        result = self.scan.draw(problem, x, pace, memory, rng)
        effects, fitted = draw_effects(problem, result.x, rng)
        probability = result.probability
        if pace.tuning:
            learn_scores(probability, memory)
            self._learn(state._replace(effects=effects), fitted, memory)
        elif counted is not None:
            # As if the steps gave this many independent states, and the round one and a half.
            worth = self._steps * memory["accepted"] / (2 - memory["accepted"])
            is_counted = np.abs(memory["scores"] - 0.5) < 0.5 - _UNCERTAIN
            probability += is_counted * worth / (worth + 1.5) * (counted - probability)
        probability[self._rare.positions] = rare_shares
        return result, effects

    def _move_rare(self, state: SlabState, rng: Any) -> tuple[SlabState, np.ndarray]:
        shares = np.zeros(len(self._rare.positions))
        if not len(shares):
            return state, shares
        x, effects, prior = state.x.copy(), state.effects.copy(), self._prior
        size = int(x[: self._design.p].sum())
        for nearby in range(
            max(size - len(shares), 0), min(size + len(shares), self._design.p) + 1
        ):
            prior.of_size(nearby)
        likelihood = self._y, self._shape(state), state.values.offset + self._fitted(state)
        priors = state.values.extra, state.log_odds, prior.by_size
        move_rare(self._rare, *likelihood, *priors, x, effects, shares, rng)
        return state._replace(x=x, effects=effects), shares

    def _rare_part(self, state: SlabState) -> np.ndarray | float:
        """What the rare columns add to their own rows, which the surrogate takes as an offset."""
        rare = self._rare
        by_entry = np.repeat(state.effects[rare.positions], np.diff(rare.ends)) * rare.gaps
        return np.bincount(rare.rows, by_entry, self._design.n) if by_entry.any() else 0.0

    def _metropolis(
        self, state: SlabState, fitted: np.ndarray, memory: dict, is_brief: bool, rng: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """The new indicators and predictor, the indicators' mean, and the share of acceptances."""
        (centre, skew, curvature, products), rare = memory["fit"], self._rare.positions
        level = state.effects[rare] @ self._rare.usual
        held = self._rare_part(state) + level
        offset, shape, fitted = state.values.offset + held, self._shape(state), fitted - held
        centre = centre - level
        linear = self._y - shape * (expit(offset + centre) + skew) + curvature * centre
        problem, x = self._problem(state, products, linear), state.x
        problem = problem._replace(log_odds=problem.log_odds.copy())
        problem.log_odds[rare], problem.ridge[rare] = np.inf, 1e100  # they stay, and add nothing
        slope, by_row = self._y - linear, np.empty(len(fitted))

        def excess_at(predictor: np.ndarray) -> float:
            _excess(predictor, offset, shape, slope, curvature, by_row)
            return by_row.sum()

        excess, counted, accepted = excess_at(fitted), np.zeros(len(x)), 0.0
        steps = _TUNING_STEPS if is_brief else self._steps
        for _ in range(steps):
            # The jumps are reversible under the surrogate, so only its error is left in the ratio.
            proposed = self.scan.draw(problem, x, _PROPOSAL, memory, rng).x.copy()
            new_fitted = draw_effects(problem, proposed, rng)[1]
            new_excess = excess_at(new_fitted)
            chance = np.exp(min(new_excess - excess, 0.0))
            counted += x + chance * (proposed - x)
            accepted += chance
            if rng.random() < chance:
                x, fitted, excess = proposed, new_fitted, new_excess
        return x, fitted + held, counted / steps, accepted / steps

    def _learn(self, state: SlabState, fitted: np.ndarray, memory: dict) -> None:
        """Fit the surrogate to the mean slope and curvature, which matches the posterior's mean."""
        fitted, draws = fitted - self._rare_part(state), memory["scored"]
        chance = expit(state.values.offset + fitted)
        seen = np.stack(
            [fitted, state.values.offset, chance, self._shape(state) * chance * (1 - chance)]
        )
        means = memory.get("means", 0.0)
        memory["means"] = means = means + 2 / (draws + 1) * (seen - means)
        if draws >= _FIRST_FIT and (draws.bit_count() == 1 or draws % 50 == 0):
            centre, offset, chance, curvature = means
            memory["fit"] = (
                centre,
                chance - expit(offset + centre),
                curvature,
                self._products(curvature),
            )
            memory.setdefault("accepted", 0.5)


@kernel
def _excess(fitted: Any, offset: Any, shape: Any, slope: Any, curvature: Any, out: Any) -> None:
    """Each row's log likelihood less its surrogate, up to a constant."""
    for i in range(len(fitted)):
        logit = offset[i] + fitted[i]
        softplus = max(logit, 0.0) + elementary.log(1 + elementary.exp(-abs(logit)))
        out[i] = fitted[i] * (slope[i] + 0.5 * curvature[i] * fitted[i]) - shape[i] * softplus
