"""The compiled core of a batched study.

The run axis comes last, where it vectorises best. A memory is one small integer, its *cell*,
`3 * rest + last`, so that a round is two table look-ups and a comparison.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..control.bayes_ucb import upper_bound
from ..control.schedule import VISIT_KINDS, stretch_is_over, visit_kind
from ..model.arms import Arms
from ..model.arrays import Array
from ..model.belief import UNSEEN
from ..model.counts import decode
from ..policies.mappings import Index
from ..policies.ranking import settle

IMPOSSIBLE = -1e30
"""Stands for log 0, so that sums stay finite."""
_NEVER = 2**30


class Rules(NamedTuple):
    learner: str
    budget: int
    resets: bool
    every: int
    """Rounds between draws or refits; 0 for Thompson sampling's own schedule."""
    optimism: float
    function: Index | None

    @property
    def once_an_episode(self) -> bool:
        """Algorithm 1, which needs its posterior only between episodes."""
        return self.learner == "thompson" and self.resets and not self.every


class Tables(NamedTuple):
    """The rows are the grid's points, and then the arms of a given truth."""

    rows: Arms
    belief: Array  # (cell, row)
    rank: Array  # (cell, row): the order of the settled priorities
    index: Array  # (cell, point)
    log_likelihood: Array  # (kind, point), and last a row of zeros for no pull


class State(NamedTuple):
    log_joint: Array  # (arm, run, point)
    cell: Array  # (player, arm, run): the learner, then the benchmark
    drawn: Array  # (arm, run): the point that Thompson sampling assumes
    weights: Array  # (arm, run, point): Bayes-UCB's last fit
    draws: Array  # (run,): how many draws have been made
    stretch: Array  # (run,): rounds since the last one
    previous: Array  # (run,): the length of the stretch before
    visits: Array  # (arm, kind, run)
    visits_at_draw: Array


def first_state(log_prior: Array, n_arms: int, runs: int) -> State:
    def full(value: int, *shape: int) -> Array:
        return np.full((*shape, runs), value, dtype=np.int32)

    log_joint, visits = np.tile(log_prior, (n_arms, runs, 1)), full(0, n_arms, VISIT_KINDS)
    cell, counters = full(UNSEEN, 2, n_arms), (full(0), full(_NEVER), full(0))
    return State(log_joint, cell, full(0, n_arms), log_joint, *counters, visits, visits)


def _take(table: Array, index: Array) -> Array:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _look_up(table: Array, cell: Array, row: Array) -> Array:
    return _take(table.ravel(), cell * table.shape[1] + row)


def _top(priority: Array, budget: int) -> Array:
    """`ranking.top` along axis 1. For few arms, comparing all pairs beats sorting."""
    n_arms = priority.shape[1]
    if n_arms > 32:
        return jnp.argsort(jnp.argsort(-priority, axis=1, stable=True), axis=1) < budget
    arm = np.arange(n_arms, dtype=np.int32)[:, None]
    if priority.dtype == jnp.int32:
        key = jax.lax.optimization_barrier(priority * n_arms - arm)
        ahead = [key[:, k, None] > key for k in range(n_arms)]
    else:
        ahead = [
            jnp.where(k < arm, priority[:, k, None] >= priority, priority[:, k, None] > priority)
            for k in range(n_arms)
        ]
    return sum(other.astype(jnp.int32) for other in ahead) < budget


def _priority(rules: Rules, tables: Tables, cell: Array, row: Array) -> Array:
    """The mapping's priorities for each player, under the parameters that it assumes."""
    if rules.function is None:
        return _look_up(tables.rank, cell, row)
    over_runs = jax.vmap(rules.function, in_axes=-1, out_axes=-1)
    return settle(jax.vmap(over_runs)(tables.rows[row], _look_up(tables.belief, cell, row)))


def _pull(
    rules: Rules, tables: Tables, truth: Array, cell: Array, priority: Array, noise: Array
) -> tuple[Array, Array, Array]:
    """One round: the next cells, each arm's expected reward, and the learner's kinds of pull."""
    good = _look_up(tables.belief, cell, truth)
    rested = jnp.where(cell + 3 < len(tables.belief), cell + 3, cell)
    after = jnp.where(_top(priority, rules.budget), (noise < good).astype(jnp.int32), rested)
    # Without the barrier, XLA ranks the arms again for every use of the result.
    after = jax.lax.optimization_barrier(after)
    pulled = after < 2
    expected = jnp.where(jnp.isnan(priority), jnp.nan, jnp.where(pulled, good, 0))
    return after, expected, jnp.where(pulled, 2 * cell + after, len(tables.log_likelihood) - 1)[0]


def _draw(log_joint: Array, uniform: Array) -> Array:
    """Invert the distribution function in two steps: a group of points, then a point of it."""
    weights = jnp.exp(log_joint - log_joint.max(axis=-1, keepdims=True))
    side = math.isqrt(weights.shape[-1] - 1) + 1
    weights = jnp.pad(weights, [(0, 0), (0, 0), (0, side**2 - weights.shape[-1])])
    groups, running_sum = weights.reshape(*uniform.shape, side, side), np.tri(side).T
    edges = groups.sum(axis=-1) @ running_sum
    target = uniform[..., None] * edges[..., -1:]
    passed = edges <= target
    group, target = passed.sum(axis=-1), target - jnp.where(passed, edges, 0).max(-1, keepdims=True)
    edges = jnp.take_along_axis(groups, group[..., None, None], axis=2)[:, :, 0] @ running_sum
    point = group * side + (edges[..., :-1] <= target).sum(axis=-1)
    return jnp.minimum(point, log_joint.shape[-1] - 1).astype(jnp.int32)


def _algorithm_1(
    rules: Rules, tables: Tables, truth: Array, state: State, noise: Array, uniform: Array
) -> tuple[State, Array]:
    """One episode on one draw."""
    assumed = jnp.stack([_draw(state.log_joint, uniform[0]), truth])

    def play_round(carry: tuple[Array, Array], noise: Array) -> tuple[tuple[Array, Array], Array]:
        cell, earned = carry
        priority = _priority(rules, tables, cell, assumed)
        cell, expected, kind = _pull(rules, tables, truth, cell, priority, noise)
        return (cell, earned + expected), kind

    def learn(log_joint: Array, kind: Array) -> tuple[Array, None]:
        return log_joint + _take(tables.log_likelihood, kind), None

    (_, earned), kinds = jax.lax.scan(play_round, (state.cell, jnp.zeros(assumed.shape)), noise)
    log_joint, _ = jax.lax.scan(learn, state.log_joint, kinds, unroll=10)
    return state._replace(log_joint=log_joint, draws=state.draws + 1), earned.sum(axis=1)[None]


def _tick(rules: Rules, state: State) -> tuple[State, Array]:
    """Advance the schedule, and say which runs draw or refit now."""
    if rules.every or rules.learner == "random":
        due = state.stretch >= rules.every
    else:
        due = stretch_is_over(state.stretch, state.previous, state.visits, state.visits_at_draw)
    return state._replace(
        draws=state.draws + due,
        previous=jnp.where(due, state.stretch % _NEVER, state.previous),
        stretch=jnp.where(due, 0, state.stretch) + 1,
        visits_at_draw=jnp.where(due, state.visits, state.visits_at_draw),
    ), due


def _round_by_round(
    rules: Rules, tables: Tables, truth: Array, first: State, noise: Array, uniform: Array
) -> tuple[State, Array]:
    """One episode, or a part of an unbroken run, with the posterior updated in every round."""

    def play_round(state: State, noise: Array) -> tuple[State, Array]:
        number = jnp.take_along_axis(uniform, (state.draws - first.draws)[None, None], axis=0)[0]
        state, due = _tick(rules, state)
        if rules.learner == "thompson":
            drawn = jax.lax.cond(due.any(), _draw, lambda *_: state.drawn, state.log_joint, number)
            state = state._replace(drawn=jnp.where(due, drawn, state.drawn))
        priority = _priority(rules, tables, state.cell, jnp.stack([state.drawn, truth]))
        if rules.learner == "bayes-ucb":
            weights = jnp.where(due[:, None], jax.nn.softmax(state.log_joint), state.weights)
            index, state = _take(tables.index, state.cell[0]), state._replace(weights=weights)
            number = settle(upper_bound(index, weights, rules.optimism, axis=-1))
        if rules.learner != "thompson":
            priority = jnp.stack([number, priority[1]])

        cell, expected, kind = _pull(rules, tables, truth, state.cell, priority, noise)
        visited = visit_kind(decode(kind)[0])[:, None] == np.arange(VISIT_KINDS)[:, None]
        return state._replace(
            cell=cell,
            log_joint=state.log_joint + _take(tables.log_likelihood, kind),
            visits=state.visits + (visited & (cell[0, :, None] < 2)),
        ), expected.sum(axis=1)

    state, earned = jax.lax.scan(play_round, first, noise)
    if not rules.resets:
        return state, earned
    return state._replace(cell=first.cell, stretch=first.stretch), earned.sum(axis=0)[None]


@partial(jax.jit, static_argnames="rules")
def play_block(
    rules: Rules,
    tables: Tables,
    state: State,
    truth: Array,
    true_points: Array | None,
    noise: Array,
    uniform: Array,
) -> tuple[State, Array, Array | None]:
    """Play some episodes, on `noise` and `uniform` shaped (run, episode, round or draw, arm).

    Returns the state, the rewards by (episode, player, run), and the weight on `true_points` by
    (episode, arm, run). Without resets there is a reward for every round.
    """
    play = _algorithm_1 if rules.once_an_episode else _round_by_round

    def episode(state: State, number: Array) -> tuple[State, tuple[Array, Array]]:
        weight = None
        if true_points is not None:
            weight = jax.nn.softmax(state.log_joint)[np.arange(len(truth)), :, true_points]
        numbers = (jnp.moveaxis(values[:, number], 0, -1) for values in (noise, uniform))
        state, earned = play(rules, tables, truth, state, *numbers)
        return state, (earned, weight)

    state, (earned, weights) = jax.lax.scan(episode, state, jnp.arange(noise.shape[1]))
    return state, earned.reshape(-1, *earned.shape[2:]), weights
