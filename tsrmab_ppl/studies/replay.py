"""A learner run over a recorded trace, seeing only what it pulls."""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ..control.player import Player
from ..control.recipe import LearnerChoice, Recipe, as_recipe
from ..control.simple import SIMPLE_RULES
from ..inference.fit import InferenceWarning
from ..inference.methods import MethodChoice
from ..io.logs import read_log
from ..model.arrays import Array, blocks
from ..model.checks import as_seed
from ..model.finite import GridPrior
from ..model.history import History, is_separate, labels, no_history, timeline
from ..model.priors import Prior, for_arms
from ..model.rules import Rules
from ..policies.limits import as_available
from ..policies.mappings import Policy
from .chunks import Progress, check_progress

MOST_ROUNDS = 5_000_000


@dataclass(frozen=True)
class Replay:
    """Rewards per pull of the learner and two baselines. A blank cell earns nothing."""

    reward_per_pull: float
    random: float
    """The expected reward of pulling at random."""
    best_fixed_in_hindsight: float
    best_fixed_arms: list[Any]
    blank: float
    """The share of the trace's cells that have no reading."""
    rounds: pd.DataFrame = field(repr=False)
    """The reward per pull of all three, in each round."""
    history: History = field(repr=False)
    """What the learner saw."""
    diagnostics: pd.DataFrame = field(repr=False)
    _play_rule: Callable[[str], Array] | None = field(default=None, repr=False, compare=False)

    @cached_property
    def simple_rounds(self) -> pd.DataFrame:
        """Each simple rule's reward per pull in each round. They are played on first use."""
        play = self._play_rule
        return pd.DataFrame({name: play(name) for name in SIMPLE_RULES if play}, self.rounds.index)

    @property
    def simple_rules(self) -> dict[str, float]:
        """The reward per pull of each simple rule, under the same settings as the learner."""
        return self.simple_rounds.mean().to_dict()


def replay(
    trace: Any,
    prior: Prior,
    budget: int,
    episode_length: int | None,
    policy: Policy = "whittle",
    learner: LearnerChoice = "thompson",
    method: MethodChoice = "auto",
    seed: int = 0,
    *,
    progress: Progress | None = None,
    earn: str = "pulled",
    see: str = "pulled",
    available: Any = None,
    cooldown: int = 0,
    max_wait: int | None = None,
    **options: Any,
) -> Replay:
    """Run a learner over a trace that records every arm in every round.

    `trace` is a `History`, an array as `History` takes it, or anything that `read_log` reads. A
    pull of a blank cell earns and teaches nothing. The settings and `options` are those of
    `regret_study`. Random choice and the best fixed arms are scored without any limits.
    """
    check_progress(progress)
    if not isinstance(trace, History):
        is_log = isinstance(trace, str | os.PathLike | pd.DataFrame)
        trace = read_log(trace) if is_log else History(trace)
    if earn == "all":
        raise ValueError(
            "replay with earn='all' would need the states that other pulls would have led to, and "
            "a trace cannot say what a pull would have changed; fit it, and run regret_study"
        )
    if is_separate(trace) and trace.n_pulls:
        raise ValueError(
            "this trace marks pulls, which may have changed it; to replay its readings as they "
            "are, give trace.rewards, or leave out --action"
        )
    episodes, length, n_arms = trace.shape
    total = len(timeline(trace))
    if not len(trace.acted) or total > MOST_ROUNDS:
        raise ValueError(
            f"trace has {len(trace.acted):,} readings in {total:,} rounds; "
            f"replay needs some readings, and at most {MOST_ROUNDS:,} rounds"
        )
    if episodes > 1 and episode_length != length:
        raise ValueError(f"episode_length is {episode_length} but trace has episodes of {length}")
    rules = Rules(n_arms, budget, episode_length, earn, see, cooldown, max_wait)
    available = as_available(available, labels(trace), episode_length, total)
    prior = for_arms(prior, no_history(n_arms, trace.arm_names))
    recipe = as_recipe(learner, prior, rules, policy, method, available, **options)
    if (
        see == "all"
        and len(trace.acted) < total * n_arms
        and not recipe.method.accepts(recipe.method.model)
        and not recipe.method.marks
    ):
        raise ValueError("this prior's quadrature needs a trace without blanks; use method='nuts'")
    states, before = trace.rewards.reshape(-1, n_arms)[:total], no_history(n_arms, trace.arm_names)
    play = partial(_play, states, as_seed(seed), before, available)
    player, earned = play(recipe, progress)

    diagnostics = player.diagnostics
    if problems := [problem for problem in diagnostics["problem"] if problem]:
        warnings.warn(
            f"{len(problems)} of {len(diagnostics)} fits failed their diagnostics. The last: "
            f"{problems[-1]}",
            InferenceWarning,
            stacklevel=2,
        )
    states = np.nan_to_num(states)
    best = np.sort(np.argsort(-states.sum(axis=0), kind="stable")[:budget])
    rounds = pd.DataFrame(
        {
            "learner": earned,
            "random": states.mean(axis=1),
            "best_fixed": states[:, best].mean(axis=1),
        }
    ).rename_axis("round")
    learned, random, fixed = map(float, rounds.mean())
    names = [labels(trace)[k] for k in best]
    seen = player.record.history()
    seen.calendar = trace.calendar
    blank, play_rule = 1 - len(trace.acted) / states.size, partial(_play_rule, play, rules)
    return Replay(learned, random, fixed, names, blank, rounds, seen, diagnostics, play_rule)


def _play(
    states: Array,
    seed: int,
    before: History,
    available: Array,
    recipe: Recipe,
    progress: Progress | None = None,
) -> tuple[Player, Array]:
    """The player after the trace, and its reward per pull in each round."""
    total, earned = len(states), np.empty(len(states))
    player = Player(recipe, seed, before, total * (recipe.rules.see == "pulled"), available)
    for block in blocks(total, player.learner.schedule.period):
        pulled = player.replay(np.where(np.isnan(states[block]), -1, states[block]).astype(int))
        earned[block] = (pulled & (states[block] == 1)).sum(axis=1) / recipe.rules.budget
        if progress and (block.stop // 50 > block.start // 50 or block.stop == total):
            progress(block.stop, total)
    return player, earned


def _play_rule(play: Callable[[Recipe], tuple[Player, Array]], rules: Rules, name: str) -> Array:
    return play(as_recipe(name, GridPrior(), rules, "myopic", "auto"))[1]
