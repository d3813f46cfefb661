"""The exact posterior of tabular arms whose rows are Dirichlet, and whose states are seen.

With every state read, a row's posterior is Dirichlet(concentration + counts). An unread state
between two readings is summed over. Each way z of filling an arm's gaps adds the counts n(z), so
its posterior is a mixture:

    sum over z of w(z) Dirichlet(concentration + counts + n(z)),
    w(z) in proportion to the product over rows of B(concentration + counts + n(z)),

where B is the multivariate Beta function. Arms are independent, so if one has too many ways, NUTS
samples it and the others stay exact.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from ...base.arrays import Array, Floats, bucket, ceil_divide, draw_columns, draw_dirichlet
from ...model.arms import shape_of
from ...model.chains import Chains
from ...model.history import History, actions_in, arm_labels, cells_of, of_chosen_arms
from ...model.moves import gap_openings, move_counts
from ...model.tabular_arms import Transitions
from ...priors.checked import CheckedPrior
from ...priors.tabular import DirichletPrior, concentrations
from ..checks.convergence import Diagnostics, blank_diagnostics
from ..fit import Fit, Moments, SampledFit, affordable_draws
from .interface import FULL_LENGTH, ChainLength, Method
from .mcmc.nuts import Nuts

_MOST_FILLINGS = 729
"""Of one arm: six unread rounds, with three states."""
_MOST_ENTRIES = 2**24
"""Of all the mixtures' concentrations, which bounds the memory."""


class Conjugate(Method):
    name = "exact"
    needs = "a DirichletPrior, and in each arm no missing reading between two others, or only a few"
    refit_every = 10

    @classmethod
    def accepts(cls, prior: CheckedPrior) -> bool:
        return prior.concentration is not None

    def fit(
        self, history: History, rng: np.random.Generator, default: ChainLength = FULL_LENGTH
    ) -> Fit:
        if has_too_many_gaps(self.prior, history).any():
            raise ValueError(f"method 'exact' needs {self.needs}; use 'nuts'")
        return DirichletFit(self._concentration, history)

    @property
    def _concentration(self) -> Transitions:
        assert self.prior.concentration is not None
        return self.prior.concentration


class ConjugateOrNuts(Conjugate):
    """What "auto" means where some arm may have too many gaps."""

    name = "nuts"
    diagnoses = True

    def fit(
        self, history: History, rng: np.random.Generator, default: ChainLength = FULL_LENGTH
    ) -> Fit:
        is_sampled = has_too_many_gaps(self.prior, history)
        if not is_sampled.any():
            return DirichletFit(self._concentration, history)
        # Exact arms fill the sampled ones up to one of a few sizes, which share compiled code.
        n_sampled = min(padded_count(int(is_sampled.sum())), history.n_arms)
        is_sampled[np.flatnonzero(~is_sampled)[: n_sampled - is_sampled.sum()]] = True
        if is_sampled.all():
            return Nuts(self.prior, self.length, progress=self.progress).fit(history, rng, default)

        sampled, exact = np.flatnonzero(is_sampled), np.flatnonzero(~is_sampled)
        program = cast(DirichletPrior, self.prior.program)
        if np.ndim(program.concentration) == 4:
            program = replace(
                program, concentration=concentrations(program, len(is_sampled))[sampled]
            )
        nuts = Nuts(
            CheckedPrior(program, n_sampled, history.state_set), self.length, progress=self.progress
        )
        return JoinedFit(
            DirichletFit(self._concentration[exact], of_chosen_arms(history, exact)),
            cast(SampledFit, nuts.fit(of_chosen_arms(history, sampled), rng, default)),
            is_sampled,
        )


def padded_count(n_arms: int) -> int:
    """A power of two, or for many arms at most an eighth more."""
    grain = max(bucket(n_arms) // 8, min(bucket(n_arms), 16))
    return ceil_divide(n_arms, grain) * grain


def _unread_rounds(history: History, gaps: Int[np.ndarray, " gap"]) -> Int[np.ndarray, " arm"]:
    readings = history.readings
    lengths = readings.round[gaps + 1] - readings.round[gaps] - 1
    return np.bincount(readings.arm[gaps], lengths, history.n_arms).astype(int)


def has_too_many_gaps(prior: CheckedPrior, history: History) -> Bool[np.ndarray, " arm"]:
    n_unread = _unread_rounds(history, gap_openings(history))
    n_states = prior.outline.n_states
    room = _MOST_ENTRIES // (
        prior.outline.n_actions * n_states**2 * max(np.count_nonzero(n_unread), 1)
    )
    return n_unread * np.log(n_states) > np.log(np.clip(room, 1, _MOST_FILLINGS) + 0.5)


def _fillings(
    history: History, gaps: Int[np.ndarray, " gap"], n_unread: int, n_states: int
) -> Float[np.ndarray, "arm filling action state next_state"]:
    """n(z) for every z. These `gaps` are all those of some arms, which each have `n_unread`."""
    readings = history.readings
    n_moves = readings.round[gaps + 1] - readings.round[gaps]
    opening = np.repeat(gaps, n_moves)  # From here on, arrays are by move.
    step = np.arange(len(opening)) - np.repeat(n_moves.cumsum() - n_moves, n_moves)
    cells = cells_of(readings.take(opening), history) + step
    action = actions_in(history, cells)
    arms, arm = np.unique(readings.arm[opening], return_inverse=True)

    ends_unread = step < np.repeat(n_moves, n_moves) - 1
    place_in_z = (ends_unread.cumsum() - 1) % n_unread
    z = np.indices([n_states] * n_unread).reshape(n_unread, -1).T  # By (filling, unread round).
    next_state = np.where(ends_unread, z[:, place_in_z], readings.reward[opening + 1])
    state = np.where(step == 0, readings.reward[opening], np.roll(next_state, 1, axis=1))

    counts = np.zeros((len(arms), len(z), history.n_actions, n_states, n_states))
    np.add.at(counts, (arm, np.arange(len(z))[:, None], action, state, next_state), 1)
    return counts


def _log_beta(concentration: Transitions) -> Float[np.ndarray, " *batch"]:
    """The sum of log B over an arm's rows. Moves that cannot happen are left out."""
    of_entries = special.gammaln(np.where(concentration > 0, concentration, 1)).sum(axis=-1)
    return (of_entries - special.gammaln(concentration.sum(axis=-1))).sum(axis=(-2, -1))


class _Mixtures(NamedTuple):
    """Of the arms that have the same number of unread rounds."""

    arms: Int[np.ndarray, " arm"]
    concentration: Float[np.ndarray, "arm filling action state next_state"]
    weights: Float[np.ndarray, "arm filling"]
    log_total: Float[np.ndarray, " arm"]
    """Of the weights, before they were made to sum to 1."""

    def average(self, by_filling: np.ndarray) -> Transitions:
        return np.einsum("kz,kz...->k...", self.weights, by_filling)


def _mean_and_square(concentration: Transitions) -> tuple[Transitions, Transitions]:
    """E[p] and E[p**2]. Each entry of a Dirichlet is a Beta."""
    total = concentration.sum(axis=-1, keepdims=True)
    mean = concentration / total
    return mean, mean * (concentration + 1) / (total + 1)


class DirichletFit(Fit[Chains]):
    def __init__(self, prior: Transitions, history: History) -> None:
        self.n_arms = history.n_arms
        n_states = prior.shape[-1]
        self._prior = prior
        self._concentration = prior + move_counts(history, n_states)
        self._mixtures = []
        gaps = gap_openings(history)
        n_unread = _unread_rounds(history, gaps)
        for n in np.unique(n_unread[n_unread > 0]).tolist():
            arms = np.flatnonzero(n_unread == n)
            added = _fillings(history, gaps[n_unread[history.readings.arm[gaps]] == n], n, n_states)
            is_possible = ~((added > 0) & (prior[arms, None] == 0)).any(axis=(2, 3, 4))
            if not is_possible.any(axis=1).all():
                label = arm_labels(history)[arms[is_possible.any(axis=1).argmin()]]
                raise ValueError(
                    f"arm {label} has two readings with no way from the first to the second, but "
                    "for moves that have a concentration of 0"
                )
            concentration = self._concentration[arms, None] + added
            log_weights = np.where(is_possible, _log_beta(concentration), -np.inf)
            log_total = np.logaddexp.reduce(log_weights, axis=1)
            weights = np.exp(log_weights - log_total[:, None])
            self._mixtures.append(_Mixtures(arms, concentration, weights, log_total))

    @property
    def size(self) -> int:
        return self._concentration.size

    def sample(self, n: int, rng: np.random.Generator) -> Chains:
        rows = np.broadcast_to(self._concentration, (n, *self._concentration.shape))
        draws = draw_dirichlet(rows, rng)
        for arms, concentration, weights, _ in self._mixtures:
            arm = np.arange(len(arms))
            filling = draw_columns(weights, arm, rng.random((n, len(arms))))
            draws[:, arms] = draw_dirichlet(concentration[arm, filling], rng)
        return Chains(draws, None, None, self.n_arms)

    def moments(self) -> Moments:
        mean, square = _mean_and_square(self._concentration)
        for part in self._mixtures:
            mean[part.arms], square[part.arms] = map(
                part.average, _mean_and_square(part.concentration)
            )
        return {"transitions": (mean, np.sqrt(np.maximum(square - mean**2, 0)))}

    def intervals(self, levels: np.ndarray, rng: np.random.Generator) -> dict[str, Array]:
        total = self._concentration.sum(axis=-1, keepdims=True)
        by_level = levels.reshape(-1, 1, 1, 1, 1)
        quantiles = special.betaincinv(self._concentration, total - self._concentration, by_level)
        for arms, concentration, weights, _ in self._mixtures:
            arm = np.arange(len(arms))
            uniform = rng.random((affordable_draws(quantiles[0, arms].size), len(arms)))
            draws = draw_dirichlet(concentration[arm, draw_columns(weights, arm, uniform)], rng)
            quantiles[:, arms] = np.quantile(draws, levels, axis=0)
        # A Beta with a shape of 0 is certain.
        return {
            "transitions": np.where(np.isnan(quantiles), self._concentration / total, quantiles)
        }

    def log_evidence(self) -> Floats:
        log_total = _log_beta(self._concentration)
        for part in self._mixtures:
            log_total[part.arms] = part.log_total
        return log_total - _log_beta(self._prior)


class JoinedFit(Fit[Chains]):
    """An exact fit of some arms, and a sampled one of the others."""

    def __init__(
        self, exact: DirichletFit, sampled: SampledFit, is_sampled: Bool[np.ndarray, " arm"]
    ) -> None:
        self.n_arms = len(is_sampled)
        self._exact, self._sampled, self._is_sampled = exact, sampled, is_sampled
        assert sampled.diagnostics
        of_exact = blank_diagnostics(exact.n_arms)._replace(
            r_hat=np.ones(exact.n_arms), ess=np.full(exact.n_arms, float(sampled.n_draws))
        )
        self.diagnostics = Diagnostics(*map(self._joined, of_exact, sampled.diagnostics))

    def _joined(self, of_exact: Array, of_sampled: Array, arm_axis: int = 0) -> np.ndarray:
        both = np.concatenate([of_exact, of_sampled], axis=arm_axis)
        return both.take(np.argsort(np.argsort(self._is_sampled, kind="stable")), axis=arm_axis)

    def _chains(self, of_exact: Chains, of_sampled: Chains) -> Chains:
        transitions = self._joined(of_exact.transitions, of_sampled.transitions, -4)
        return Chains(transitions, None, None, self.n_arms)

    @property
    def size(self) -> int:
        return self._exact.size // self._exact.n_arms * self.n_arms

    def sample(self, n: int, rng: np.random.Generator) -> Chains:
        return self._chains(self._exact.sample(n, rng), self._sampled.sample(n, rng))

    def thinned(self, n: int, rng: np.random.Generator) -> Chains:
        draws = self._sampled.thinned(n, rng)
        return self._chains(self._exact.sample(len(draws.transitions), rng), draws)

    def moments(self) -> Moments:
        return jax.tree.map(self._joined, self._exact.moments(), self._sampled.moments())

    def intervals(self, levels: np.ndarray, rng: np.random.Generator) -> dict[str, Array]:
        parts = (fit.intervals(levels, rng) for fit in (self._exact, self._sampled))
        return jax.tree.map(partial(self._joined, arm_axis=1), *parts)

    def as_chains(self, chains: int, draws: int, rng: np.random.Generator) -> SampledFit:
        chains, draws, _ = shape_of(self._sampled.arms)
        arms = self._chains(self._exact.as_chains(chains, draws, rng).arms, self._sampled.arms)
        return SampledFit(arms, {}, self._sampled.statistics, self.diagnostics)
