"""The normal linear model with its coefficients and noise integrated out."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_tgs._base.types import Array
from pymc_tgs._regression.design.adjusted import AdjustedDesign
from pymc_tgs._regression.design.design import Design
from pymc_tgs._regression.design.gram import Gram
from pymc_tgs._regression.design.members import shared_directions
from .likelihoods import PanelLD, UnknownNoise, trusted
from .problem import COLLINEAR, Problem


class Fit(NamedTuple):
    """Given the active set, coefficients are N(mean, σ² root rootᵀ) and σ² is residual / χ²."""

    logp: float
    logp_slope: float  # the derivative of logp in the slab variance
    mean: Array
    root: Array
    residual: float


class Published(NamedTuple):
    """Summary statistics as given, whatever errors were found. By them a trace knows its data."""

    correlations: Array  # of each column with y
    units: Array  # each column's standard deviation
    ld_size: float  # in the units of `NormalModel.panel`


@dataclass(frozen=True, eq=False)
class NormalModel:
    design: Design
    y: Array
    g_prior: bool
    dof: float  # n, less one for an intercept and for each covariate
    panel: float = np.inf  # as in `PanelLD`
    published: Published | None = None  # if it is known only by summary statistics

    @property
    def observations(self) -> float:
        return self.design.n

    @cached_property
    def y_mean(self) -> float:
        if not self.design.centred:
            return 0.0
        return self.y[0] + np.average(self.y - self.y[0], weights=self.design.weights)

    @cached_property
    def response(self) -> Array:
        """y, centred, adjusted and scaled by row like the design's columns."""
        design, y = self.design, self.y - self.y_mean
        if isinstance(design, AdjustedDesign):
            y = y - design.along(y) @ design.basis
        return y * design.row_scale

    @cached_property
    def products(self) -> Array:
        """XᵀWy"""
        return self.design.products((self.response * self.design.row_scale)[None])[0]

    @cached_property
    def squares(self) -> float:
        return float(np.square(self.response).sum())

    def problem(self, gram: Gram, variance: float, log_odds: Array) -> Problem:
        """The model for the fast kernel, at one slab variance."""
        ridge, g = (0.0, variance) if self.g_prior else (1 / variance, 0.0)
        noise = UnknownNoise(self.squares, float(self.dof), g / (1 + g) if g else 1.0)
        likelihood = noise if self.panel == np.inf else PanelLD(noise, float(self.panel))
        ridges = np.broadcast_to(ridge, self.design.p)
        return Problem(gram, gram.diagonal, self.products, ridges, log_odds, likelihood, g)

    def data(self, columns: Array) -> Array:
        """These columns and then the response, as the rows of an array."""
        return np.vstack([self.design.columns(columns) * self.design.row_scale, self.response])

    def compressed(self, columns: Array) -> "NormalModel":
        """The same fits for models of these columns, from as few rows as there are of them."""
        rows = np.asarray(np.linalg.qr(self.data(columns).T, mode="r"))
        design, whole = Design(rows[:, :-1], centred=False), self.design
        if whole.members is not None:
            design.owner, design.members = whole.owner[columns], whole.members
            design.may_add_nothing = whole.may_add_nothing
        return NormalModel(design, rows[:, -1], self.g_prior, self.dof, self.panel)

    def fit(self, active: Array, variance: float) -> Fit:
        """The posterior by orthogonal factorisation, which shares nothing with the fast kernel.

        Where groups share a direction, the coefficients are the smallest that give the same fit.
        """
        fit = self._fit(active, variance)
        if fit.logp > -np.inf or not self.g_prior or self.design.members is None:
            return fit
        columns = self.data(active)[:-1]
        if (shared := shared_directions(self.design, active, columns @ columns.T)) is None:
            return fit
        fit = self._fit(active[shared.kept], variance)
        spread = (np.eye(len(active)) - shared.void @ shared.void.T)[:, shared.kept]
        return fit._replace(mean=spread @ fit.mean, root=spread @ fit.root)

    def _fit(self, active: Array, variance: float) -> Fit:
        size = len(active)
        norms = np.sqrt(self.design.squares[active])
        impossible = Fit(-np.inf, 0.0, np.zeros(size), np.zeros((size, size)), np.nan)
        if not variance > 0 or (self.g_prior and (size > self.dof or not norms.all())):
            return impossible
        ridge = 0.0 if self.g_prior else variance**-0.5
        norms = np.hypot(norms, ridge)
        data = self.data(active).T
        stacked = np.zeros((len(data) + size + 1, size + 1))
        stacked[: len(data)] = data / np.append(norms, 1.0)
        stacked[len(data) : -1, :size] = np.diag(ridge / norms)
        upper = np.asarray(np.linalg.qr(stacked, mode="r"))
        triangle, fitted, left = upper[:size, :size], upper[:size, size], upper[size, size] ** 2
        pivots = np.abs(np.diag(triangle))
        if self.g_prior and (pivots**2 < COLLINEAR).any():
            return impossible
        inverse = np.linalg.inv(triangle)
        root = inverse / norms[:, None]
        mean, explained = root @ fitted, fitted @ fitted
        counted, trust = trusted(explained, self.panel)
        left, explained, root = left + (explained - counted), counted, root / np.sqrt(trust)
        if not self.g_prior:
            log_det = size * np.log(variance) + 2 * np.log(pivots * norms).sum()
            spread = trust * ((root**2).sum() + self.dof * (mean @ mean) / left)
            slope = (spread / variance - size) / (2 * variance)
            return Fit(-(log_det + self.dof * np.log(left)) / 2, slope, mean, root, left)
        if ((inverse**2).sum(axis=1) > 1 / COLLINEAR).any():
            return impossible
        shrink, unexplained = variance / (1 + variance), explained / (1 + variance)
        residual = left + unexplained
        logp = -(size * np.log1p(variance) + self.dof * np.log(residual)) / 2
        slope = (self.dof * unexplained / residual - size) / (2 * (1 + variance))
        return Fit(logp, slope, shrink * mean, np.sqrt(shrink) * root, residual)
