"""Who may be pulled in a round, and who must: `available`, `cooldown` and `max_wait`."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..model.arrays import Array, namespace, pytree, static
from ..model.checks import as_numbers, require
from ..model.history import History
from ..model.labels import by_label, require_rounds_in_order
from ..model.rules import Rules
from .ranking import top_by_run

NOT_YET = 2**30
_HIGHEST = 1e280


@pytree
class Turn:
    """A round about to be played. Arrays are shaped (arm, run), or (arm,) for one run."""

    rules: Rules = static()
    time: Array
    available: Array = None
    """By (round, arm), repeating. None if every arm always is."""
    since: Array = None
    """Rounds at rest since the last pull, or `NOT_YET`. None if the rules set no limits."""
    waited: Array = None
    """Rounds in a row at rest while available."""

    @property
    def round(self) -> Array:
        return self.time % (self.rules.episode_length or NOT_YET)

    @property
    def restricts(self) -> bool:
        return self.available is not None or self.rules.limited

    def _offered(self, like: Array) -> Array:
        now = (
            np.True_ if self.available is None else self.available[self.time % len(self.available)]
        )
        return namespace(now, like).broadcast_to(now, like.T.shape).T

    def free(self, like: Array) -> Array:
        """The arms that may be pulled."""
        return self._offered(like) & (self.since is None or self.since >= self.rules.cooldown)

    def due(self, priority: Array) -> Array:
        """The arms to pull now so that none waits too long, in this round or a later one.

        If more arms fall due within h rounds than h budgets can serve, the excess is pulled now,
        earliest first and then by priority.
        """
        xp, budget, longest = namespace(priority), self.rules.budget, self.rules.max_wait
        if longest is None:
            return xp.zeros(priority.shape, dtype=bool)
        slack = xp.where(self._waiting(priority), longest - self.waited, longest)
        order = xp.lexsort((-priority, slack), axis=0)
        slack, free = (xp.take_along_axis(x, order, 0) for x in (slack, self.free(priority)))
        excess = (slack < longest).cumsum(axis=0) - float(budget) * xp.maximum(slack, 0)
        due = free & (free.cumsum(axis=0) <= xp.minimum(excess.max(axis=0, initial=0), budget))
        return xp.take_along_axis(due, xp.argsort(order, axis=0), 0)

    def _waiting(self, like: Array) -> Array:
        return self._offered(like) | (self.since < self.rules.cooldown)

    def choose(self, priority: Array) -> Array:
        """Mark the arms of highest priority that the limits allow."""
        if not self.restricts or priority.dtype == bool:
            return top_by_run(priority, self.rules.budget)
        xp, free = namespace(priority), self.free(priority)
        rank = xp.clip(1.0 * priority, -_HIGHEST, _HIGHEST)
        if self.rules.max_wait is not None:
            # An arm that comes back overdue goes next after those that are due.
            late = (self.since >= self.rules.max_wait) & (self.since < NOT_YET)
            rank = xp.where(
                self.due(rank), np.inf, xp.where(late, _HIGHEST * (2 + self.since), rank)
            )
        return top_by_run(xp.where(free, rank, -np.inf), self.rules.budget) & free

    def broken_by(self, pulled: Array) -> str:
        """The limit that a choice breaks, if any."""
        breaks = {"pulled an arm that is not available": pulled & ~self._offered(pulled)}
        breaks["pulled an arm during its cooldown"] = pulled & ~self.free(pulled)
        if self.rules.max_wait is not None:
            overdue = self.free(pulled) & (self.waited >= self.rules.max_wait)
            breaks["left an arm waiting past max_wait"] = overdue & ~pulled
        return next((f"it {how}" for how, found in breaks.items() if found.any()), "")

    def after(self, pulled: Array) -> "Turn":
        """The next round. A reset clears the limits, as it does the states."""
        turn = replace(self, time=self.time + 1)
        if self.since is None:
            return turn
        xp, reset = namespace(pulled), turn.round == 0
        since = xp.where(pulled, 0, xp.minimum(self.since + 1, NOT_YET))
        waited = xp.where(pulled | reset | ~self._waiting(pulled), 0, self.waited + 1)
        return replace(turn, since=xp.where(reset, NOT_YET, since), waited=waited)


def first_turn(rules: Rules, available: Array, *runs: int) -> Turn:
    if not rules.limited:
        return Turn(rules, np.int32(0), available)
    waited = np.zeros((rules.n_arms, *runs), dtype=np.int32)
    return Turn(rules, np.int32(0), available, waited + NOT_YET, waited)


def waits_after(history: History, rules: Rules, round_: int) -> tuple[Array, Array]:
    """`since` and `waited` in a round of the episode that follows the history, or is its last.

    An arm that was never pulled has waited from the start, unless it is new. Where every state is
    seen, it has waited since its first reading.
    """
    episode = history.shape[0] - (round_ > 0)
    last, joined = np.full((2, history.n_arms), -1)
    pulls, events = (x.take(x.episode == episode) for x in (history.pulls, history.events))
    last[pulls.arm] = pulls.round
    if rules.see == "all":
        joined[:] = round_ - 1
        np.minimum.at(joined, events.arm, events.round - 1)
    joined[history.n_arms - history.n_new :] = round_ - 1
    return np.where(last < 0, NOT_YET, round_ - 1 - last), round_ - 1 - np.maximum(last, joined)


def as_available(available: Any, labels: Any, *rounds: int | None) -> Array:
    """A mask by arm, or by round and arm for any of these `rounds`, shaped (round, arm)."""
    if available is None:
        return None
    available = by_label("available", available, labels)
    require_rounds_in_order("available", available)
    mask = as_numbers("available", available)
    shapes = [(len(labels),), *((n, len(labels)) for n in dict.fromkeys(rounds) if n)]
    if mask.shape not in shapes:
        raise ValueError(
            f"available must be a mask of shape {' or '.join(map(str, shapes))}, not {mask.shape}"
        )
    require("available", mask, (mask == 0) | (mask == 1), "true or false")
    return np.atleast_2d(mask == 1)
