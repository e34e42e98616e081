"""Conditionals for a spike-and-slab regression whose coefficients are model variables.

The indicators jump with the coefficients integrated out, and the coefficients are then drawn.
"""

from collections.abc import Collection
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator
from pymc.exceptions import SamplingError
from pytensor.graph.basic import Variable

from pymc_tgs._base.errors import BeyondPrecision
from pymc_tgs._chain.source import Draw, Landscape, Settings, Source, neighbours
from pymc_tgs._graph.layout import Point, probability_stat
from pymc_tgs._graph.target import Target
from pymc_tgs._jump.modes import Effort, Modes
from pymc_tgs._jump.pace import Pace
from pymc_tgs._regression.design.design import Design
from pymc_tgs._regression.quadratic.known_noise import NormalResponse, is_confounded
from pymc_tgs._regression.quadratic.posing import SlabState
from pymc_tgs._regression.quadratic.surrogate import SurrogateResponse
from pymc_tgs._regression.quadratic.unswitched import FEW_TERMS, Terms
from pymc_tgs._regression.recognise.slab import COVARIATES, INTERCEPT, Lookalike, Slab
from pymc_tgs._regression.sources.indicator_prior import IndicatorPrior
from pymc_tgs._regression.sources.learnt_variance import (
    ClusterScale,
    LearntVariance,
    normal_likelihood,
)
from pymc_tgs._regression.sources.log_likelihood import CompiledLikelihood, Logit, quadratic_form
from pymc_tgs._regression.sources.normal_variables import Normals, Values
from pymc_tgs._regression.sources.outliers import Outliers

# Spikes cost their number cubed as terms. So many are made terms by choice, and out of need.
_FEW_SPIKES, _MOST_SPIKES = 200, 1000
_MOST_PRODUCTS = 2**24  # of a column and a term
_MOST_FOR_NUTS = 2**20  # entries of X
_FAR_BELOW = -10.0  # in logp
_CLUSTER_ROUNDS = 120  # the rounds in a draw, times the number of clusters
_OWN_TERMS = INTERCEPT, COVARIATES


class CollapsedSource(Source):
    can_weight = False
    _memory: Any = None  # of the chain whose turn it is

    def __init__(
        self, target: Target, settings: Settings, slab: Slab, allowed: Collection[Variable]
    ):
        snapshot, space = target.snapshot, target.layout
        self._normals = normals = Normals(snapshot, slab, space)
        # The audit moves the normal variables too, so it needs their priors.
        self.target = Target(snapshot, space, normals.layout.vars)
        self._prior = IndicatorPrior(target, slab.factors)
        self.likelihoods, self.may_be_tied = slab.factors, self._prior.may_be_tied
        self.design, self._learnt = _design(slab), None
        example = snapshot.jittered(np.random.default_rng(0))
        self._has_spike = bool(normals.values(example).prior.spike.any())
        if flaw := self._flaw(normals.values(example)):
            raise Lookalike(flaw)
        own = normals.owning(slab.columns.elements[: self.design.p])
        if is_factory := isinstance(slab.columns.matrix, Design):  # it gives all columns one sd
            (prior,) = (prior for prior in slab.normals if prior.value is own[0])
            self._learnt = LearntVariance.find(snapshot, prior.sd[0] ** 2, prior.name, allowed)
            if slab.columns.terms.shape[1] <= max(FEW_TERMS, 1):  # else they are best moved as one
                own += [v for v in normals.layout.vars if v.name in _OWN_TERMS and v in allowed]
        self._own, attention = own, settings.attention(space.size, is_regression=True)
        reals = set(snapshot.model.value_vars) - set(snapshot.discrete_vars)
        self._has_all_reals = len(reals) == len(own) + bool(self._learnt)
        is_count = slab.named is not None and slab.named.family == "negative_binomial"
        self._may_round = is_count and not (is_factory or self._has_all_reals)
        self._choose_response(slab, example, attention, settings.cache_bytes)
        self.extra_vars = normals.layout.vars + ([self._learnt.var] if self._learnt else [])
        self.shared_vars = [var for var in normals.layout.vars if var not in own]
        self._share_scales(slab, allowed)
        self._outliers = Outliers.find(snapshot, self._prior.logp) if is_factory else None
        if settings.serves_nuts and self._would_leave_nuts_nothing(slab):
            self.shared_vars = normals.layout.vars
        self.expected_rate, self.least_rate = self._response.scan.expected_rate, attention.floor
        self.default_flips = self._response.default_flips
        self.default_duration = self._response.default_duration
        if self._prior.general is not None and self.default_duration is None:
            self.default_duration = 4.0  # every flip evaluates it for each column
        names = [var.name for var in own]
        self.description = (
            f"the compiled regression kernel{self._response.scan.description}, with "
            f"{' and '.join(names) if len(names) < 4 else 'the coefficients'} integrated out"
            + self._response.description
        )

    def _share_scales(self, slab: Slab, allowed: Collection[Variable]) -> None:
        """With few clusters, their sd and the indicators hold each other back.

        So they take turns several times in a draw, which is 10 times as efficient with 20 clusters.
        """
        moved = [var for var in self._normals.layout.vars if var in allowed]
        self._scales = ClusterScale.find(
            self.target.snapshot, self.design, slab.factors[0], moved, allowed
        )
        sds = [scale.var for scale in self._scales]
        self.extra_vars, self.shared_vars = [*self.extra_vars, *sds], [*self.shared_vars, *sds]
        fewest = min((scale.count for scale in self._scales), default=_CLUSTER_ROUNDS)
        self._rounds = int(np.clip(_CLUSTER_ROUNDS // fewest, 1, 6))

    def _choose_response(self, slab: Slab, example: Point, attention: Any, budget: int) -> None:
        snapshot, design, columns = self.target.snapshot, self.design, slab.columns
        flat, matrix = self._normals.layout, columns.terms
        is_own = flat.pack({var.name: np.array(var in self._own) for var in flat.vars}, bool)
        is_own = is_own[columns.elements[design.p :]]
        prior = self._normals.values(example).prior
        is_correlated = len(prior.correlation) > 0
        self._given: Any = None if is_correlated else quadratic_form(snapshot, slab)
        weights = np.zeros(1) if self._given is None else self._given.at(example)[design.n :]
        is_quadratic = weights.min() >= 0 < weights.max()
        if design.p * matrix.shape[1] > _MOST_PRODUCTS:
            raise Lookalike("there are too many columns and random effects")
        moves_terms = not is_quadratic or is_own.any()
        if not moves_terms and not (self._has_spike and design.p > _FEW_SPIKES):
            try:
                moves_terms = is_confounded(
                    design, _terms(matrix, is_own), weights, prior.precision
                )
            except BeyondPrecision:
                raise Lookalike("the intercepts and covariates are collinear") from None
        # What a column adds even when it is out is one more term.
        self._spikes_are_terms = self._has_spike and moves_terms
        if self._spikes_are_terms:
            if design.p > _MOST_SPIKES:
                raise Lookalike(f"over {_MOST_SPIKES} coefficients have a spike of positive width")
            matrix = sp.hstack([matrix, sp.csc_array(design.rows(0, design.n))], format="csc")
            is_own = np.append(is_own, np.ones(design.p, bool))
        is_redrawn = is_own | (is_quadratic and len(is_own) <= _FEW_SPIKES)  # none is rejected
        self._terms = terms = _terms(matrix, is_redrawn)
        self._response: Any
        if is_quadratic:
            self._response = NormalResponse(
                design, terms, moves_terms, weights, self._prior, attention, budget
            )
            return
        is_logit = slab.named is not None and slab.named.family != "normal"
        likelihood = (Logit if is_logit else CompiledLikelihood)(snapshot, slab)
        self._given = likelihood.given
        is_alone = self._has_all_reals
        self._response = SurrogateResponse(
            design, terms, likelihood, self._prior, attention, budget, is_alone
        )

    def _would_leave_nuts_nothing(self, slab: Slab) -> bool:
        """``pm.sample`` refuses ``target_accept`` unless NUTS has a variable.

        So NUTS moves the coefficients as well, if they are all that it could have. The textbook
        models have never left it any, and on a large X it would take hours.
        """
        (first, *others), is_normal = slab.normals, isinstance(self._response, NormalResponse)
        is_textbook = (
            slab.named is not None
            and slab.columns.is_one_product
            and first.value.ndim == 1
            and (first.mean, first.covariance, others) == (None, None, [])
            and (is_normal or not self._has_spike)
        )
        is_exempt = is_textbook or isinstance(slab.columns.matrix, Design)
        is_small = self.design.n * self.design.p <= _MOST_FOR_NUTS
        return self._has_all_reals and is_small and not is_exempt

    def _flaw(self, values: Values) -> str | None:
        if values.swapped.any() and not self._prior.is_independent:
            return "an indicator of 1 makes its coefficient narrower, and they have a joint prior"
        if values.prior.spike.any() and not self._has_spike:
            return "a spike that had no width now has some"
        return values.flaw

    def new_memory(self) -> Any:
        return self._response.Memory()

    def attend(self, memory: Any) -> None:
        self._memory = memory

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_memory": None}

    def trial(self, point: Point, pace: Pace, rng: Generator) -> Draw:
        return self.draw(point, replace(pace, tuning=False), copy(self._memory), rng)

    def is_stalled(self) -> bool:
        return self._memory.is_stalled

    def draw(self, point: Point, pace: Pace, memory: Any, rng: Generator) -> Draw:
        space, rounds, flips, probability = self.target.layout, self._rounds, 0, np.zeros(1)
        part = replace(pace, duration=pace.duration / rounds)
        new = self._leap(point, memory, rng)
        for _ in range(rounds):
            new |= self._draw_variance(point | new, rng)
            for scale in self._scales:
                new |= scale.draw(point | new, rng)
            result, state = self._response.draw(self._state(point | new, rng), part, memory, rng)
            new |= self._point_at(point | new, state, rng)
            flips += int(result.progress["flips"][0])
            probability = probability + result.probability / rounds
        if self._learnt is not None:
            new |= self._learnt.move_with_group(self, self.design, point | new, rng)
        if self._may_round:
            self._require_mass(point | new)
        probability = np.abs(self._normals.values(point | new).swapped - probability)
        stats = {
            probability_stat(name): probability[place]
            .astype(np.float32)
            .reshape(space.shapes[name])
            for name, place in space.slices.items()
        }
        return Draw(new, new, 0.0, flips, stats)

    def _leap(self, point: Point, memory: Any, rng: Generator) -> Point:
        if self._outliers is None:
            return {}
        variances = self._normals.values(point).prior.variance
        if memory.peaks is None:
            memory.peaks = self._outliers.search(variances, rng)
            return self._outliers.start(memory.peaks, point, rng)
        return self._outliers.leap(memory.peaks, point, variances, rng)

    def _require_mass(self, point: Point) -> None:
        """The next step would stop with no word of the cause, at a state that PyMC rounds away."""
        if not np.isfinite(self.target.logp(point)):
            raise SamplingError(
                f"Some means of {self.likelihoods[0]!r} have come so near to 0 or infinity that "
                "PyMC's NegativeBinomial can't compute their logp, as happens when a predictor's "
                "rows all have the count 0. Standardise the predictors or narrow their prior, or "
                "use PyMC 6 or pymc_tgs.spike_and_slab, which have no such limit."
            )

    def _draw_variance(self, point: Point, rng: Generator) -> Point:
        """Given the included coefficients. The others are drawn afresh before they are read."""
        if self._learnt is None:
            return {}
        is_in = self.design.by_column(self.target.layout.encode(point)) == 1
        return self._learnt.draw(point, normal_likelihood(point[self._own[0].name][is_in]), rng)

    def _state(self, point: Point, rng: Generator) -> SlabState:
        space, normals = self.target.layout, self._normals
        values, gamma = normals.values(point), space.encode(point)
        if flaw := self._flaw(values):
            names = ", ".join(space.slices)
            raise SamplingError(
                f"The coefficients can no longer be integrated out, because {flaw}. Pass "
                f"vars=[{names}] to leave them to another step."
            )
        self._prior.update(point)
        x, prior = gamma ^ values.swapped, values.prior
        effects = normals.effects(values, gamma, normals.deviations(point))
        effects, terms = effects[: self.design.p], effects[self.design.p :]
        if self._spikes_are_terms:
            variance, is_in = np.maximum(prior.spike**2, 1e-200), self.design.by_column(x) == 1
            share = variance / (variance + prior.variance)
            noise = np.sqrt(share * prior.variance) * rng.standard_normal(len(effects))
            spikes = np.where(is_in, share * (effects - prior.mean) + noise, effects)
            effects, terms = effects - spikes, np.append(terms, spikes)
            precision = np.append(prior.precision, 1 / variance)
            prior = prior._replace(spike=0 * spikes, precision=precision)
        log_odds = self._prior.log_odds * (1 - 2 * values.swapped) + values.tilt
        return SlabState(x, effects, terms, prior, log_odds, self._given.at(point))

    def _point_at(self, point: Point, state: SlabState, rng: Generator) -> Point:
        effects, terms = state.effects, state.terms
        if self._spikes_are_terms:
            effects, terms = effects + terms[-len(effects) :], terms[: -len(effects)]
        gamma = state.x ^ self._normals.values(point).swapped
        return self._normals.point_at(point, gamma, np.append(effects, terms), rng)

    def compare(self, point: Point, rng: Generator) -> list[tuple[Point, float]]:
        moved = dict(point)
        for var in self._normals.layout.vars:  # by a little, as the columns may be on any scale
            value = point[var.name]
            moved[var.name] = (value * rng.normal(1, 0.1, value.shape)).astype(var.dtype)
        here = self._logp(point, rng)
        others = [moved, neighbours(self.target.layout, point, rng)[0]]
        found = [(other, self._logp(other, rng) - here) for other in others]
        # Far out, PyMC's probabilities round to 0 or 1, and then its logp is the one that is wrong.
        is_exact = isinstance(self._response, NormalResponse)
        return [(other, ratio) for other, ratio in found if is_exact or abs(ratio) < 25]

    def _logp(self, point: Point, rng: Generator) -> float:
        """The joint logp of the model as it was recognised, up to a constant."""
        state, normals = self._state(point, rng), self._normals
        gamma = self.target.layout.encode(point)
        linear_part = self.design.times(state.effects) + self._terms.matrix @ state.terms
        log_prior = normals.log_prior(normals.values(point), gamma, normals.deviations(point))
        return (
            log_prior + self._prior.logp(gamma) + self._response.log_likelihood(state, linear_part)
        )

    def landscape(self, point: Point, rng: Generator) -> Landscape:
        swapped = self._normals.values(point).swapped
        problem, excess, state_at = self._response.pose(self._state(point, rng), self._memory, rng)

        def logp(gamma: np.ndarray) -> float:
            value = self._response.scan.logp(problem, gamma ^ swapped)
            return value + excess(gamma ^ swapped) if value > -np.inf else value

        def point_at(gamma: np.ndarray) -> Point:
            return point | self._point_at(point, state_at(gamma ^ swapped), rng)

        return Landscape(logp, point_at, problem)

    def search(self, point: Point, pace: Pace, effort: Effort, rng: Generator) -> Modes:
        state, swapped = self._state(point, rng), self._normals.values(point).swapped
        problem, excess, _ = self._response.pose(state, self._memory, rng)
        states, chosen = self._response.scan.search(problem, state.x, effort, rng)
        is_real = excess(states[chosen]) - excess(state.x) > _FAR_BELOW  # or only the surrogate's
        return Modes([x ^ swapped for x in states], chosen * is_real)

    def advantage(self, point: Point, rival: Point, rng: Generator) -> float:
        logp, space = self.landscape(point, rng).logp, self.target.layout
        return logp(space.encode(rival)) - logp(space.encode(point))

    def is_oversized(self, point: Point) -> bool:
        return self._prior.is_oversized(self.target.layout.encode(point))


def _design(slab: Slab) -> Design:
    matrix = slab.columns.matrix
    if isinstance(matrix, Design):
        return matrix
    if sp.issparse(matrix) and np.prod(matrix.shape) <= max(2**22, 5 * matrix.nnz):
        matrix = matrix.toarray()
    return Design(matrix, centred=False).grouped(slab.columns.owner)


def _terms(matrix: Any, is_own: np.ndarray) -> Terms:
    """A few are all redrawn. Redrawing many would have a surrogate's proposals rejected."""
    matrix = sp.csc_array(
        (matrix.data, *(a.astype(np.int64) for a in (matrix.indices, matrix.indptr))), matrix.shape
    )
    matrix.sum_duplicates()
    return Terms(matrix, np.flatnonzero(is_own | (np.count_nonzero(~is_own) <= FEW_TERMS)))
