"""A learner run over a recorded trace, seeing only what it pulls."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from ..base.arrays import Array, blocks
from ..base.checks import as_seed, some
from ..base.display import card
from ..base.progress import Progress, ProgressChoice, showing, silent
from ..control.catalogue import simple_rule_names
from ..control.player import Player
from ..control.settings import LearnerChoice, LearnerSettings, as_learner_settings, with_horizon
from ..inference.fit import InferenceWarning
from ..inference.methods.table import MethodChoice
from ..io.logs import read_log
from ..model.chains import NO_READING
from ..model.history import (
    History,
    arm_labels,
    no_history,
    readings_differ_from_pulls,
    rounds_played,
)
from ..model.program import Prior, for_arms
from ..model.rules import Rules
from ..policies.limits import as_available
from ..policies.mappings import Policy
from ..priors.grid import GridPrior
from .chunks import Folder

_MOST_ROUNDS = 5_000_000
_ROUNDS_A_REPORT = 50


@dataclass(frozen=True)
class Replay:
    """Rewards per pull of the learner and two baselines. A blank cell earns nothing."""

    reward_per_pull: float
    random: float
    """The expected reward of pulling at random."""
    best_fixed_in_hindsight: float
    best_fixed_arms: list[str | int]
    blank: float
    """The share of the trace's cells that have no reading."""
    rounds: pd.DataFrame = field(repr=False)
    """The reward per pull of all three, in each round."""
    history: History = field(repr=False)
    """What the learner saw."""
    diagnostics: pd.DataFrame = field(repr=False)
    _play_rule: Callable[[str], np.ndarray] | None = field(default=None, repr=False, compare=False)

    def _repr_html_(self) -> str:
        rewards = {
            "the learner": self.reward_per_pull,
            "random choice": self.random,
            "best fixed arms, in hindsight": self.best_fixed_in_hindsight,
        }
        facts = {
            "rounds": f"{len(self.rounds):,}",
            "blank cells": f"{self.blank:.1%}",
            "best fixed arms": some(self.best_fixed_arms),
        }
        return card("Replay", facts, pd.DataFrame({"reward per pull": rewards}))

    @cached_property
    def simple_rounds(self) -> pd.DataFrame:
        """Each simple rule's reward per pull in each round. They are played on first use."""
        play = self._play_rule
        by_rule = {name: play(name) for name in simple_rule_names()} if play else {}
        return pd.DataFrame(by_rule, self.rounds.index)

    @property
    def simple_rules(self) -> dict[str, float]:
        """The reward per pull of each simple rule, under the same settings as the learner."""
        return self.simple_rounds.mean().to_dict()


def replay(
    trace: History | ArrayLike | Folder,
    prior: Prior,
    budget: int,
    episode_length: int | None,
    policy: Policy = "whittle",
    learner: LearnerChoice = "thompson",
    method: MethodChoice = "auto",
    seed: int = 0,
    *,
    progress: ProgressChoice = None,
    earn: str = "pulled",
    see: str = "pulled",
    available: ArrayLike | None = None,
    cooldown: int = 0,
    max_wait: int | None = None,
    **options: object,
) -> Replay:
    """Run a learner over a trace that records every arm in every round.

    `trace` is a `History`, an array as `History` takes it, or anything that `read_log` reads. A
    pull of a blank cell earns and teaches nothing. The settings and `options` are those of
    `regret_study`. Random choice and the best fixed arms are scored without any limits.
    """
    trace = _as_trace(trace, episode_length, earn)
    n_rounds, n_arms = rounds_played(trace), trace.n_arms
    rules = Rules(n_arms, budget, episode_length, earn, see, cooldown, max_wait)
    mask = as_available(available, arm_labels(trace), episode_length, n_rounds)
    start = no_history(n_arms, trace.arm_names, trace.entry)
    prior = for_arms(prior, start)
    options = with_horizon(learner, options, n_rounds)
    settings = as_learner_settings(learner, prior, rules, policy, method, mask, **options)
    blank_share = 1 - len(trace.acted) / (n_rounds * n_arms)
    if blank_share and settings.method.needs_every_reading:
        raise ValueError("this prior's quadrature needs a trace without blanks; use method='nuts'")

    readings = np.nan_to_num(trace.rewards.reshape(-1, n_arms)[:n_rounds], nan=NO_READING)
    recording = _Recording(readings.astype(np.int8), start, rules, mask, as_seed(seed))
    with showing(progress, "Replaying") as shown:
        player, earned = recording.play(settings, shown.progress)
    _warn_of_failed_fits(player.diagnostics)

    is_good = readings == 1
    best_arms = np.sort(np.argsort(-is_good.sum(axis=0), kind="stable")[:budget])
    by_round = {
        "learner": earned,
        "random": is_good.mean(axis=1),
        "best_fixed": is_good[:, best_arms].mean(axis=1),
    }
    rounds = pd.DataFrame(by_round).rename_axis("round")
    means = rounds.mean()
    seen = player.record.history()
    seen.calendar = trace.calendar
    return Replay(
        reward_per_pull=float(means["learner"]),
        random=float(means["random"]),
        best_fixed_in_hindsight=float(means["best_fixed"]),
        best_fixed_arms=[arm_labels(trace)[k] for k in best_arms],
        blank=blank_share,
        rounds=rounds,
        history=seen,
        diagnostics=player.diagnostics,
        _play_rule=recording.play_rule,
    )


def _as_trace(
    trace: History | ArrayLike | Folder, episode_length: int | None, earn: str
) -> History:
    if isinstance(trace, str | os.PathLike | pd.DataFrame):
        trace = read_log(trace)
    elif not isinstance(trace, History):
        trace = History(trace)
    if earn == "all":
        raise ValueError(
            "replay with earn='all' would need the states that other pulls would have led to, and "
            "a trace cannot say what a pull would have changed; fit it, and run regret_study"
        )
    if (readings_differ_from_pulls(trace) and trace.n_pulls) or trace.n_actions > 2:
        raise ValueError(
            "this trace marks pulls, which may have changed it; to replay its readings as they "
            "are, give trace.rewards, or leave out --action"
        )
    if not len(trace.acted) or rounds_played(trace) > _MOST_ROUNDS:
        raise ValueError(
            f"trace has {len(trace.acted):,} readings in {rounds_played(trace):,} rounds; "
            f"replay needs some readings, and at most {_MOST_ROUNDS:,} rounds"
        )
    episodes, length, _ = trace.shape
    if episodes > 1 and episode_length != length:
        raise ValueError(f"episode_length is {episode_length} but trace has episodes of {length}")
    return trace


def _warn_of_failed_fits(diagnostics: pd.DataFrame) -> None:
    if problems := [problem for problem in diagnostics["problem"] if problem]:
        warnings.warn(
            f"{len(problems)} of {len(diagnostics)} fits failed their diagnostics. The last: "
            f"{problems[-1]}",
            InferenceWarning,
            stacklevel=3,
        )


@dataclass(frozen=True)
class _Recording:
    """A checked trace, and the terms on which every learner plays it."""

    readings: Int[np.ndarray, "round arm"]
    start: History
    """Empty, with the trace's names and entry."""
    rules: Rules
    available: Array | None
    seed: int

    def play(
        self, settings: LearnerSettings, progress: Progress = silent
    ) -> tuple[Player, Float[np.ndarray, " round"]]:
        """The player after the trace, and its reward per pull in each round."""
        n_rounds = len(self.readings)
        # Where every state is seen, blanks leave no bound on the memories that can occur.
        known_rounds = n_rounds if self.rules.see == "pulled" else 0
        player = Player(settings, self.seed, self.start, known_rounds, self.available)
        earned = np.empty(n_rounds)
        for block in blocks(n_rounds, player.learner.schedule.period):
            readings = self.readings[block].astype(int)
            pulled = player.replay(readings)
            earned[block] = (pulled & (readings == 1)).sum(axis=1) / self.rules.budget
            is_report_due = block.stop // _ROUNDS_A_REPORT > block.start // _ROUNDS_A_REPORT
            if is_report_due or block.stop == n_rounds:
                progress(block.stop, n_rounds)
        return player, earned

    def play_rule(self, name: str) -> Float[np.ndarray, " round"]:
        """A simple rule uses neither the prior nor the policy."""
        return self.play(as_learner_settings(name, GridPrior(), self.rules, "myopic", "auto"))[1]
