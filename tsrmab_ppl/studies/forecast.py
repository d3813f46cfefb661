"""What a budget will buy over the rounds after a log."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..control.doubts import warn_of_doubts
from ..control.recommend import Request, as_request
from ..inference.fit import draws_for
from ..inference.posterior import Posterior, as_posterior
from ..model.arms import Arms, start
from ..model.arrays import Array, Floats, blocks, in_threads
from ..model.belief import given, next_belief, ranked_belief, reads_good
from ..model.checks import as_count, as_optional_count, as_rng
from ..model.counts import cell_of, reading_in
from ..model.filter import belief_after
from ..model.history import History, arm_numbers, labels, round_names
from ..policies.limits import NOT_YET, as_available
from ..policies.ranking import settle

POLICIES = ("none", "random", "round-robin", "whittle")
MOST_ROUNDS = 100_000


def forecast(
    posterior: Posterior,
    budget: int | Sequence[int],
    rounds: int,
    episode_length: int | None = None,
    seed: int = 0,
    *,
    draws: int | None = None,
    arms: Sequence[Any] | None = None,
    earn: str = "pulled",
    see: str = "pulled",
    available: Any = None,
    cooldown: int = 0,
    max_wait: int | None = None,
) -> pd.DataFrame:
    """The total reward over the next `rounds`, for one budget or several, under four policies.

    Each simulated future draws a system from the posterior, and starts in the round for which
    `recommend` would advise. "whittle" ranks by the index at the posterior mean and at what it has
    seen since. It never knows the drawn system, and learns no more about the parameters.
    "round-robin" pulls the arms that have rested longest, and "none" pulls no arm.

    Args:
        draws: The number of futures: 1,000 by default, or down to 100 for very many arms.
        arms: The arms that take part, by name or number; by default all. Others earn nothing.
        available: A mask by arm, or by round and arm. An arm that is not available still earns.
        episode_length, earn, see, cooldown, max_wait: As for `recommend`.

    Returns:
        A row for each `policy` and `budget`: the total's `mean` and its 90% interval from `low` to
        `high`, and `gain_mean`, `gain_low` and `gain_high` for its gain over "none".
        `.attrs["round"]` names the first round.
    """
    history, rng = as_posterior("posterior", posterior).history, as_rng(seed)
    setting = {"earn": earn, "see": see, "cooldown": cooldown, "max_wait": max_wait}
    requests = as_requests(history, budget, rounds, episode_length, arms, available, **setting)
    if earn == "all":
        posterior.internal.method.model.require_reaction()
    n = as_optional_count("draws", draws, least=2) or draws_for(4 * history.n_arms, 1000)
    systems, assumed = posterior.internal.fit.sample(n, rng), posterior.mean()
    first = next(iter(requests.values()))
    warn_of_doubts(history, first.time, earn)
    now, believed = (belief_after(x, history, first.memory) for x in (systems, assumed))

    def totals(job: tuple[slice, int]) -> Array:
        futures = _Futures(systems[job[0]], assumed, now[job[0]], believed, rounds, job[1])
        none = futures.play("none", first)
        return [
            [
                futures.play(name, request) if name != "none" else none
                for request in requests.values()
            ]
            for name in POLICIES
        ]

    parts = list(blocks(n, 2**16 // history.n_arms))
    seeds = rng.integers(2**63, size=len(parts))
    total = np.concatenate(in_threads(totals, zip(parts, seeds, strict=True)), axis=-1)
    table: dict[str, Array] = {}
    for prefix, x in (("", total), ("gain_", total - total[0])):
        low, high = np.quantile(x, [0.05, 0.95], axis=-1)
        table |= {f"{prefix}mean": x.mean(axis=-1), f"{prefix}low": low, f"{prefix}high": high}
    index = pd.MultiIndex.from_product([POLICIES, requests], names=["policy", "budget"])
    result = pd.DataFrame({name: x.ravel() for name, x in table.items()}, index)
    result.attrs["round"] = round_names(history, [first.time])[0]
    return result


def as_requests(
    history: History,
    budget: Any,
    rounds: int,
    length: int | None,
    arms: Sequence[Any] | None,
    available: Any,
    **setting: Any,
) -> dict[int, Request]:
    """A checked request for each budget. This needs no fit, so it can run before one."""
    if as_count("rounds", rounds) > MOST_ROUNDS:
        raise ValueError(f"rounds must be at most {MOST_ROUNDS:,}, not {rounds:,}")
    if not (budgets := sorted({as_count("budget", x) for x in np.ravel(np.array(budget, object))})):
        raise ValueError("budget is empty; give one, or a list of them")
    part = None if arms is None else np.isin(range(history.n_arms), arm_numbers(history, arms))
    available, found = as_available(available, labels(history), rounds), {}
    for each in budgets:
        request = as_request(
            history, each, length, "whittle", "bayes-ucb", (), part, False, **setting
        )
        if available is not None:
            mask = np.roll(available[:, request.free], request.turn.time, axis=0)
            request = request._replace(turn=replace(request.turn, available=mask))
        found[each] = request
    return found


@dataclass(frozen=True)
class _Futures:
    """Some drawn systems. Every policy meets the same luck in them."""

    systems: Arms
    assumed: Arms
    good: Floats
    """P(good) in the first round, under each system."""
    believed: Floats
    rounds: int
    seed: int

    def play(self, policy: str, request: Request) -> Array:
        """The total reward in each system."""
        _, mapping, memory, free, turn, _ = request
        rules, truth, assumed = turn.rules, self.systems[:, free], self.assumed[free]
        luck, lots = (np.random.default_rng([self.seed, stream]) for stream in (0, 1))
        chance, believed = self.good[:, free], self.believed[free]
        logged = reading_in(cell_of(memory.folded()))[free]
        # An arm that was never pulled is ahead of all that were.
        rested = np.where(turn.since < NOT_YET, turn.since, NOT_YET + turn.waited).T + 0 * chance
        total, pulled = np.zeros(len(chance)), np.zeros(chance.shape, dtype=bool)
        for _ in range(self.rounds):
            state = luck.random(chance.shape) < chance
            reading = luck.random(chance.shape) < reads_good(truth, state) if truth.noisy else state
            fresh = np.where(logged < 0, reading, -1)
            before = np.where(rules.see == "all", fresh, -1)
            shown, believed = np.maximum(logged, before), given(assumed, believed, before)[0]
            if policy == "whittle":
                good = ranked_belief(believed, shown, rules.earn)
                pulled = turn.choose(settle(mapping.ranking(policy)(assumed, good)).T).T
            elif policy != "none":
                pulled = turn.choose(
                    (lots.random(state.shape) if policy == "random" else rested).T
                ).T
            earned = state if rules.earn == "all" else pulled * np.maximum(logged, fresh)
            total, logged = total + earned.sum(axis=1), np.full_like(logged, -1)
            rested, turn = np.where(pulled, 0, rested + 1), turn.after(pulled.T)
            if turn.round == 0:
                chance, believed = start(truth), start(assumed)
            else:
                believed = given(assumed, believed, np.where(pulled & (shown < 0), fresh, -1))[0]
                chance = next_belief(truth, state, pulled)
                believed = next_belief(assumed, believed, pulled)
        return total
