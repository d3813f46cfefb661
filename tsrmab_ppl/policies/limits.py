"""Who may be pulled in a round, and who must: `available`, `cooldown` and `max_wait`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Int, Shaped

from ..base.arrays import Array, namespace, pytree, static
from ..base.checks import as_numbers, require
from ..base.labels import Labels, by_label, require_rounds_in_order
from ..model.history import History, next_round
from ..model.rules import Rules
from .ranking import top_arms

NEVER_PULLED = 2**30
"""Stands for the rounds since the last pull of an arm that has had none. It fits 32 bits."""
_HIGHEST_PRIORITY = 1e280
"""Priorities are capped here, which leaves room above for the arms that a limit brings forward."""


@pytree
class Turn:
    """A round about to be played, with what the limits need to know of the past."""

    rules: Rules = static()
    time: Array | np.integer
    available: Bool[Array, "round arm"] | None = None
    """Repeats after its last round. None if every arm always is."""
    since: Int[Array, "arm run"] | None = None
    """Rounds at rest since the last pull, or `NEVER_PULLED`. None if the rules set no limits."""
    waited: Int[Array, "arm run"] | None = None
    """Rounds in a row at rest while available."""

    @property
    def round(self) -> Array | np.integer:
        """Within the episode."""
        length = self.rules.episode_length
        return self.time % length if length else self.time

    @property
    def restricts(self) -> bool:
        return self.available is not None or self.rules.limited

    def choose(self, priority: Shaped[Array, "arm run"]) -> Bool[Array, "arm run"]:
        """Mark the arms of highest priority that the limits allow."""
        if not self.restricts or priority.dtype == bool:
            return top_arms(priority, self.rules.budget)
        xp = namespace(priority)
        rank = xp.clip(1.0 * priority, -_HIGHEST_PRIORITY, _HIGHEST_PRIORITY)
        if self.rules.max_wait is not None:
            assert self.since is not None
            # Those that are due go first, and then any that came back overdue, longest first.
            unless_due = xp.where(self.is_overdue(), _HIGHEST_PRIORITY * (2 + self.since), rank)
            rank = xp.where(self.due(rank), np.inf, unless_due)
        is_free = self.free(priority)
        return top_arms(xp.where(is_free, rank, -np.inf), self.rules.budget) & is_free

    def of_arms(self, is_kept: Bool[np.ndarray, " arm"], budget: int) -> Turn:
        """The same round for some of the arms, of which up to `budget` are pulled."""
        n_arms = max(int(is_kept.sum()), 1)
        rules = replace(self.rules, n_arms=n_arms, budget=int(np.clip(budget, 1, n_arms)))
        available = None if self.available is None else self.available[:, is_kept]
        if self.since is None or self.waited is None:
            return Turn(rules, self.time, available)
        return Turn(rules, self.time, available, self.since[is_kept], self.waited[is_kept])

    def barring(self, is_barred: Bool[np.ndarray, "arm run"]) -> Turn:
        """For one choice, with some arms out of it in some runs. They count as cooling down."""
        assert self.since is not None and self.waited is not None
        available = np.ones((1, len(is_barred)), bool) if self.available is None else self.available
        since, waited = np.where(is_barred, -1, self.since), np.where(is_barred, 0, self.waited)
        return Turn(self.rules, self.time, available, since, waited)

    def after(self, pulled: Bool[Array, "arm run"]) -> Turn:
        """The next round. A reset clears the limits, as it does the states."""
        turn = Turn(self.rules, self.time + 1, self.available)
        if self.since is None or self.waited is None:
            return turn
        xp = namespace(pulled)
        is_reset = turn.round == 0
        since = xp.where(pulled, 0, xp.minimum(self.since + 1, NEVER_PULLED))
        waited = xp.where(pulled | is_reset | ~self._is_waiting(pulled), 0, self.waited + 1)
        return replace(turn, since=xp.where(is_reset, NEVER_PULLED, since), waited=waited)

    def free(self, like: Array) -> Bool[Array, "arm run"]:
        """The arms that may be pulled, shaped as `like` is."""
        if self.since is None:
            return self._is_available(like)
        return self._is_available(like) & (self.since >= self.rules.cooldown)

    def broken_by(self, pulled: Bool[Array, "arm run"]) -> str:
        """The limit that a choice breaks, if any."""
        if (pulled & ~self._is_available(pulled)).any():
            return "it pulled an arm that is not available"
        if (pulled & ~self.free(pulled)).any():
            return "it pulled an arm during its cooldown"
        if (self.at_longest_wait() & self.free(pulled) & ~pulled).any():
            return "it left an arm waiting past max_wait"
        return ""

    def is_overdue(self) -> Bool[Array, "arm run"] | np.bool_:
        if self.since is None or self.rules.max_wait is None:
            return np.False_
        return (self.since >= self.rules.max_wait) & (self.since < NEVER_PULLED)

    def at_longest_wait(self) -> Bool[Array, "arm run"] | np.bool_:
        if self.waited is None or self.rules.max_wait is None:
            return np.False_
        return self.waited >= self.rules.max_wait

    def _is_available(self, like: Array) -> Array:
        if self.available is None:
            return namespace(like).ones(like.shape, dtype=bool)
        by_arm = self.available[self.time % len(self.available)]
        return namespace(by_arm, like).broadcast_to(by_arm[:, None], like.shape)

    def _is_waiting(self, like: Array) -> Array:
        """An arm's wait runs while it is available, and through its cooldown."""
        assert self.since is not None
        return self._is_available(like) | (self.since < self.rules.cooldown)

    def due(self, priority: Array) -> Bool[Array, "arm run"]:
        """The arms to pull now so that none waits too long: earliest deadline first.

        If more arms fall due within h rounds than h budgets can serve, the excess is pulled now,
        earliest first and then by priority.
        """
        xp = namespace(priority)
        budget, max_wait = self.rules.budget, self.rules.max_wait
        if max_wait is None or self.waited is None:
            return xp.zeros(priority.shape, dtype=bool)
        slack = xp.where(self._is_waiting(priority), max_wait - self.waited, max_wait)
        order = xp.lexsort((-priority, slack), axis=0)
        slack = xp.take_along_axis(slack, order, 0)
        is_free = xp.take_along_axis(self.free(priority), order, 0)
        excess = (slack < max_wait).cumsum(axis=0) - float(budget) * xp.maximum(slack, 0)
        n_due = xp.minimum(excess.max(axis=0, initial=0), budget)
        is_due = is_free & (is_free.cumsum(axis=0) <= n_due)
        return xp.take_along_axis(is_due, xp.argsort(order, axis=0), 0)


def first_turn(rules: Rules, available: Array | None, runs: int) -> Turn:
    if not rules.limited:
        return Turn(rules, np.int32(0), available)
    shape = rules.n_arms, runs
    since = np.full(shape, NEVER_PULLED, dtype=np.int32)
    return Turn(rules, np.int32(0), available, since, waited=np.zeros(shape, dtype=np.int32))


def turn_after(history: History, rules: Rules) -> Turn:
    """The round after a history, for one run."""
    round_ = next_round(history, rules.episode_length)[1]
    if not rules.limited:
        return Turn(rules, np.int64(round_))
    since, waited = waits_after(history, rules, round_)
    return Turn(rules, np.int64(round_), None, since[:, None], waited[:, None])


def waits_after(history: History, rules: Rules, round_: int) -> tuple[np.ndarray, np.ndarray]:
    """`since` and `waited` by arm, in a round of the history's last episode, or of the next if 0.

    An arm that was never pulled has waited from the start, unless it is new. Where every state is
    seen, it has waited since its first reading.
    """
    episode = history.shape[0] - 1 if round_ > 0 else history.shape[0]
    pulls = history.pulls.take(history.pulls.episode == episode)
    last_pull = np.full(history.n_arms, -1)
    last_pull[pulls.arm] = pulls.round
    before_joining = np.full(history.n_arms, -1)
    if rules.see == "all":
        events = history.events.take(history.events.episode == episode)
        before_joining[:] = round_ - 1
        np.minimum.at(before_joining, events.arm, events.round - 1)
    before_joining[history.n_arms - history.n_new :] = round_ - 1
    since = np.where(last_pull < 0, NEVER_PULLED, round_ - 1 - last_pull)
    return since, round_ - 1 - np.maximum(last_pull, before_joining)


def as_available(
    available: object, labels: Labels, *rounds: int | None
) -> Bool[np.ndarray, "round arm"] | None:
    """Check a mask by arm, or by round and arm for any of these numbers of `rounds`."""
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
