"""A learner and its benchmark playing a batch of runs, in compiled code or in NumPy.

The run axis comes last, where it vectorises best. Both players meet the same uniform numbers.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from ..control.learners import State, Thompson
from ..inference.diagnostics import FOR_ONE_DRAW
from ..inference.weighing import normalised
from ..model.arms import start
from ..model.arrays import Array, is_traced, namespace, pytree, scan, static
from ..model.belief import LASTS, READ, UNSEEN, given, next_belief, ranked_belief, reads_good
from ..model.counts import NO_PULL
from ..model.rules import Rules
from ..policies.limits import Turn
from ..policies.rankers import Ranker


class Side(NamedTuple):
    """Where one player stands."""

    cell: Array  # (arm, run)
    turn: Turn
    good: Array = None
    """The true P(good), where readings may err and so the cell cannot give it."""


class Position(NamedTuple):
    state: State
    sides: tuple[Side, Side]
    """The learner's and the benchmark's."""
    draws: Array
    """How many times each run's learner has drawn."""


@pytree
class Game:
    learner: Thompson
    ranker: Ranker
    """The benchmark's."""
    truth: Any
    """As that ranker takes points, shaped (arm, run)."""
    true_points: Array | None
    """Where a given truth lies in a finite prior, by arm."""
    real: Array
    """False for the runs that only fill the batch. They never draw."""
    rules: Rules = static()

    def play(self, position: Position, noise: Array, uniform: Array) -> tuple[Position, Any]:
        """Play some episodes. Without resets, an episode here is just a part of the run.

        The world's `noise` is 32 random bits by (run, episode, stretch, round, arm), where a
        stretch lies between two chances to draw. The learner's `uniform` is by (run, draw, arm).
        """
        xp, first = namespace(noise), position.draws

        def stretch(position: Position, noise: Array) -> tuple[Position, dict[str, Array]]:
            state, sides, draws = position
            due = self.learner.due(state) & self.real
            numbers = uniform[np.arange(len(due)), draws - first].T
            state = _if(due.any(), self.learner.refit, state, due, numbers)
            mine, kinds, pulled, value = self._follow(state, sides[0], noise)
            theirs, *_, best = self._follow(None, sides[1], noise)
            found = {"value": value, "benchmark_value": best} | _health(state, due)
            return Position(
                self.learner.learn(state, kinds, pulled), (mine, theirs), draws + due
            ), found

        def episode(position: Position, number: Array) -> tuple[Position, dict[str, Array]]:
            before = position.state.posterior.evidence
            numbers = (xp.moveaxis(noise[:, number], 0, -1) >> 8).astype(np.float32) / 2**24
            position, found = scan(stretch, position, numbers)
            if self.true_points is not None:
                found["truth_weight"] = normalised(before)[
                    np.arange(len(before)), :, self.true_points
                ]
            if self.rules.episode_length:
                mine, theirs = map(self._reset, position.sides)
                position = position._replace(sides=(mine, theirs))
            return position, found

        return scan(episode, position, xp.arange(noise.shape[1]))

    def _reset(self, side: Side) -> Side:
        good = None if side.good is None else start(self.truth)
        return Side(namespace(side.cell).full_like(side.cell, UNSEEN), side.turn, good)

    def _follow(self, state: State | None, side: Side, noise: Array) -> tuple[Array, ...]:
        """Play a stretch, as the learner in a `state` or else as the benchmark.

        Returns the side after it, the kinds of reading, the pulls and the expected rewards.
        """
        xp, resets, truth = namespace(noise), bool(self.rules.episode_length), self.truth
        sees_all, earn = self.rules.see == "all", self.rules.earn

        def play_round(carry: tuple[Side, Array], noise: Array) -> tuple[Any, Any]:
            (cell, turn, good), total = carry
            exact = good is None
            chance = self.ranker.belief(truth, cell) if exact else reads_good(truth, good)
            reading = (noise < chance).astype(np.int32)
            known, pay = (READ + reading, reading) if sees_all else (cell, chance)
            view = known
            if not exact:
                read = given(truth, good, reading)[0]
                good = read if sees_all else good
                view = (ranked_belief(good, reading, earn) if sees_all else good)[..., None]
                pay = good if earn == "all" else pay
            if state:
                ranks = self.learner.priority(state, known, turn)
            else:
                ranks = self.ranker.priority(truth, view, turn.round)
            after = xp.where(turn.choose(ranks), reading, known + LASTS)
            pulled = after < UNSEEN
            earned = xp.where(xp.isnan(ranks), np.nan, xp.where(pulled | (earn == "all"), pay, 0))
            kind = 2 * cell + reading if sees_all else xp.where(pulled, 2 * cell + after, NO_PULL)
            good = None if exact else next_belief(truth, xp.where(pulled, read, good), pulled)
            side = Side(after, turn.after(pulled), good)
            return (side, total + earned), (kind, pulled, None if resets else earned)

        first = side, xp.zeros(side.cell.shape)
        (side, total), (kinds, pulled, each) = scan(play_round, first, noise)
        return side, kinds, pulled, (total[None] if resets else each).sum(axis=1)


play_compiled = jax.jit(Game.play)


def _if(condition: Array, change: Any, state: State, *arguments: Array) -> State:
    if is_traced(condition):
        return jax.lax.cond(condition, change, lambda *_: state, state, *arguments)
    return change(state, *arguments) if condition else state


def _health(state: State, due: Array) -> dict[str, Array]:
    """Each run's worst diagnostics, if it has just drawn."""
    if not (found := state.posterior.diagnostics):
        return {}
    xp = namespace(due)
    return {
        "divergences": due * found.divergences.sum(axis=0),
        "r_hat": xp.where(due, found.r_hat.max(axis=0), np.nan),
        "ess": xp.where(due, found.ess.min(axis=0), np.nan),
        "problem": due & (found.failing(FOR_ONE_DRAW) | found.two_modes).any(axis=0),
    }
