"""The posterior under a finite prior: each arm's weights on the points.

    log P(point, readings) = log prior(point) + sum over readings of log P(reading | past, point)

This log joint is all that is carried. Each round adds one term to it.
"""

from __future__ import annotations

import math
from functools import partial
from typing import ClassVar

import numpy as np
from jaxtyping import Float, Int

from ...base.arrays import Array, blocks, namespace, normalised, pytree, scan, static
from ...base.checks import check_cells, some
from ...base.labels import Labels
from ...model.arms import Arms
from ...model.chains import NO_READING
from ...model.counts import counts_of
from ...model.forward_filter import filter_history
from ...model.history import History, arm_labels
from ...model.likelihood import log_likelihood_table
from ...model.memory import decode_memory, decode_observation, memory_code_in
from ...model.rules import Rules
from ...priors.finite import PointTable, table_size
from .belief_state import belief_state_after
from .common_shock import SHOCK_TRANSITIONS, adjust_for_shock, weigh_under_common_shock
from .interface import OnlinePosterior

_TABLE_ENTRIES_AT_ONCE = 2**20
_NOT_READ = 2
"""The third outcome in a table of log likelihoods, after bad and good. It adds 0."""


def log_joint_of(points: Arms, log_prior: Array, history: History) -> Float[Array, "arm point"]:
    check_cells("the table of arms by the prior's points", history.n_arms, points.n_arms)
    log_joint = log_prior + np.zeros((history.n_arms, 1))
    if points.noisy:
        log_joint += filter_history(points[:, None], history).log_likelihood.T
    else:
        memory, state, repeats = counts_of(history).as_matrix()
        for block in blocks(len(state), _TABLE_ENTRIES_AT_ONCE // points.n_arms):
            terms = log_likelihood_table(points, memory.take(block), state[block])
            log_joint += repeats[:, block] @ terms
    _require_explained(log_joint.max(axis=1), arm_labels(history))
    return log_joint


def _require_explained(best_log_joint: Float[Array, " arm"], labels: Labels) -> None:
    if not np.isfinite(best_log_joint).all():
        unexplained = [labels[k] for k in np.flatnonzero(np.isinf(best_log_joint)).tolist()]
        raise ValueError(
            f"no point of the grid prior can explain the rewards of arm {some(unexplained)}; "
            "add values strictly between 0 and 1"
        )


def tabulated_terms(points: Arms, rules: Rules) -> PointTable | None:
    """log P(outcome | memory, point) for every memory, if that table is not too large."""
    n_codes = table_size(points, rules)
    if not n_codes:
        return None
    memory = decode_memory(np.arange(n_codes)[:, None])
    terms = log_likelihood_table(points, memory, np.array([[0, 1]]))
    return PointTable(np.pad(terms, ((0, 0), (0, 1), (0, 0))), has_every_rest=False)


@pytree
class FiniteUpdater:
    """For exact readings. Its statistics are the log joint, by (arm, run, point)."""

    support_points: Arms
    log_prior: Float[Array, "arm point"]
    terms: PointTable | None
    keeps_weights: bool = static()
    """Whether a refit gives the whole posterior, and not one draw from it."""
    can_rule_out: bool = static()
    """Whether any reading is impossible at some point."""
    compiles: ClassVar[bool] = True

    def start(self, history: History, runs: int) -> OnlinePosterior:
        log_joint = log_joint_of(self.support_points, self.log_prior, history)
        log_joint = log_joint[:, None].repeat(runs, axis=1)
        if self.keeps_weights:
            every_point = np.arange(self.support_points.n_arms)[None, None]
            return OnlinePosterior(log_joint, every_point, normalised(log_joint))
        return OnlinePosterior(log_joint, np.zeros((history.n_arms, runs, 1), dtype=np.int32))

    def _log_likelihood(self, observation: Int[Array, "arm run"]) -> Float[Array, "arm run point"]:
        xp = namespace(observation)
        is_read = observation != NO_READING
        observation = xp.maximum(observation, 0)
        if self.terms:
            outcome = xp.where(is_read, observation & 1, _NOT_READ)
            return self.terms.at_all_points(memory_code_in(observation), outcome)
        terms = log_likelihood_table(self.support_points, *decode_observation(observation))
        return xp.where(is_read[..., None], terms, 0)

    def learn(self, state: OnlinePosterior, observations: Array, pulled: Array) -> OnlinePosterior:
        def add_round(log_joint: Array, observation: Array) -> tuple[Array, None]:
            return log_joint + self._log_likelihood(observation), None

        log_joint, _ = scan(add_round, state.statistics, observations, unroll=5)
        return state._replace(statistics=log_joint)

    def draw(self, state: OnlinePosterior, due: Array, uniform: Array) -> OnlinePosterior:
        log_joint = state.statistics
        where_due = partial(namespace(log_joint).where, due[:, None])
        if self.keeps_weights:
            return state._replace(weights=where_due(normalised(log_joint), state.weights))
        return state._replace(points=where_due(_draw_point(log_joint, uniform), state.points))

    def check(self, state: OnlinePosterior, labels: Labels) -> None:
        if self.can_rule_out:
            _require_explained(np.asarray(state.statistics).max(axis=2).min(axis=1), labels)


def _draw_point(
    log_joint: Float[Array, "arm run point"], uniform: Float[Array, "arm run"]
) -> Int[Array, "arm run 1"]:
    """Invert the distribution function in two steps: a group of points, then a point of it.

    Two short running sums, taken as matrix products, compile to far quicker code than a long one.
    """
    xp = namespace(log_joint)
    n_points = log_joint.shape[-1]
    side = math.isqrt(n_points - 1) + 1
    weights = xp.exp(log_joint - log_joint.max(axis=-1, keepdims=True))
    padding = xp.zeros((*uniform.shape, side**2 - n_points))
    groups = xp.concatenate([weights, padding], axis=-1).reshape(*uniform.shape, side, side)
    running_sum = np.tri(side).T

    group_ends = groups.sum(axis=-1) @ running_sum
    target = uniform[..., None] * group_ends[..., -1:]
    is_passed = group_ends[..., :-1] <= target
    group = is_passed.sum(axis=-1, keepdims=True)
    group_start = xp.where(is_passed, group_ends[..., :-1], 0).max(-1, keepdims=True, initial=0)

    point_ends = xp.take_along_axis(groups, group[..., None], axis=2)[:, :, 0] @ running_sum
    within_group = (point_ends[..., :-1] <= target - group_start).sum(axis=-1, keepdims=True)
    return xp.minimum(group * side + within_group, n_points - 1).astype(np.int32)


@pytree
class FilteringFiniteUpdater:
    """The same for reading errors or blind pulls. It runs the filter at every point."""

    plain: FiniteUpdater
    episode_length: int | None = static()
    has_common_shock: bool = static()
    compiles: ClassVar[bool] = True

    @property
    def support_points(self) -> Arms:
        return self.plain.support_points

    def start(self, history: History, runs: int) -> OnlinePosterior:
        points = self.support_points
        beliefs = belief_state_after(points[:, None], history, self.episode_length, runs)
        state = self.plain.start(history, runs)._replace(belief_state=beliefs)
        if not self.has_common_shock:
            return state
        log_joint, shock = weigh_under_common_shock(points, self.plain.log_prior, history)
        log_joint = log_joint[:, None].repeat(runs, axis=1)
        return state._replace(
            statistics=log_joint, weights=normalised(log_joint), shock=np.tile(shock, (runs, 1))
        )

    def learn(self, state: OnlinePosterior, observations: Array, pulled: Array) -> OnlinePosterior:
        """One round."""
        assert state.belief_state
        log_joint, shock = state.statistics, state.shock
        beliefs, likelihood = state.belief_state.after(
            self.support_points, observations[0], pulled[0], self.episode_length
        )
        if shock is not None:
            reading = observations[0] & 1
            likelihood, shock = adjust_for_shock(likelihood, log_joint, reading, shock)
            shock = shock @ SHOCK_TRANSITIONS
        with np.errstate(divide="ignore"):
            log_joint = log_joint + namespace(observations).log(likelihood)
        return state._replace(statistics=log_joint, belief_state=beliefs, shock=shock)

    def draw(self, state: OnlinePosterior, due: Array, uniform: Array) -> OnlinePosterior:
        return self.plain.draw(state, due, uniform)

    def check(self, state: OnlinePosterior, labels: Labels) -> None:
        self.plain.check(state, labels)
