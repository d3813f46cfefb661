"""What `evaluate` is asked: which policies, and with what to spend in each round."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool

from ..base.checks import as_choice, as_count
from ..base.labels import label_text
from ..model.actions import as_costs
from ..model.chains import NO_READING
from ..model.history import action_labels, arm_labels
from ..model.tabular_history import state_set_of
from ..planning.reach import ReadingSet
from ..policies.budget import Amount, Budget, Share, as_budget_of, as_groups, require_groups
from ..policies.tabular_mappings import require_costs
from .rules import (
    LAPSED,
    LIST_NAMES,
    LOGGED,
    RANDOM,
    Choice,
    OurList,
    Refits,
    Rule,
    among_lapsed,
    as_own_rule,
    at_random,
)
from .trial import NOT_RECORDED, Trial


@dataclass(frozen=True)
class Question:
    """The arguments of `evaluate` that say what is to be judged."""

    entries: dict[str, object]
    budget: Amount | None
    costs: object
    by: object
    cooldown: int
    refits: Refits

    def as_baseline(self, baseline: str | None) -> str:
        if baseline is None:
            return LAPSED if LAPSED in self.entries else list(self.entries)[-1]
        return as_choice("baseline", baseline, self.entries)

    def rule_for(self, name: str, trial: Trial) -> Rule | None:
        """None stands for the log's own."""
        entry = self.entries[name]
        if not isinstance(entry, str):
            return as_own_rule(name, entry, trial.history)
        if entry in LIST_NAMES:
            return OurList(trial, self.refits, uses_record=self.budget is None)
        return {LAPSED: among_lapsed, RANDOM: at_random, LOGGED: None}[entry]

    def choices(self, trial: Trial) -> Iterator[tuple[Choice, Bool[np.ndarray, " arm"]]]:
        """For each round that is judged, with the arms that are in no cooldown or final state."""
        history = trial.history
        budget = self._checked_budget(trial)
        at_best = trial.rewards.max(axis=1)
        is_lapsed = ReadingSet.lapsed(history, at_best < at_best.max(axis=1, keepdims=True))
        cooldown = as_count("cooldown", self.cooldown, least=0)
        last_reading = np.full(history.n_arms, NO_READING)
        for time, is_judged in enumerate(trial.is_judged):
            reading = trial.reading[time]
            last_reading = np.where(reading == NO_READING, last_reading, reading)
            if is_judged:
                of_round = self._as_the_lot(budget, trial, time) if self.budget is None else budget
                recent = slice(time - min(cooldown, time % history.shape[1]), time)
                is_rested = trial.taken[recent].sum(axis=0) == 0
                is_final = np.isin(last_reading, state_set_of(history).final)
                yield Choice(time, of_round, is_lapsed(last_reading)), is_rested & ~is_final

    def _checked_budget(self, trial: Trial) -> Budget:
        history = trial.history
        labels = arm_labels(history)
        costs = None if self.costs is None else as_costs(self.costs, labels, action_labels(history))
        groups = as_groups(self.by, labels)
        if any(isinstance(entry, str) and entry != LOGGED for entry in self.entries.values()):
            require_costs(costs, history.n_actions)
            is_recorded = (trial.listed[trial.is_judged] != NOT_RECORDED).any(axis=1).all()
            if history.n_actions > 2 and self.budget is None and not is_recorded:
                raise ValueError(
                    "with several actions, the propensities do not say what a round was to spend; "
                    "give a budget"
                )
        if costs is None and history.n_actions > 2:
            costs = np.tile(np.arange(history.n_actions) > 0, (history.n_arms, 1)).astype(float)
        if groups is not None and self.budget is None:
            return Budget(tuple(Share(0, groups == name, name) for name in set(groups)), costs)
        if self.budget is None:
            return Budget((Share(0, np.ones(history.n_arms, dtype=bool)),), costs)
        if groups is not None and isinstance(self.budget, Mapping | pd.Series):
            # An arm that has left may be in no group, and is then not judged.
            require_groups(map(label_text, self.budget.keys()), groups)
            return as_budget_of({"": 0} | dict(self.budget), history.n_arms, costs, groups)
        return as_budget_of(self.budget, history.n_arms, costs, groups)

    @staticmethod
    def _as_the_lot(budget: Budget, trial: Trial, time: int) -> Budget:
        """What the lot was to spend. What it did spend would tell of the lot itself."""
        propensity, listed = trial.propensity[time], trial.listed[time]
        spent = budget.spent(listed.clip(0))
        if (listed == NOT_RECORDED).all():
            chance = np.where(trial.drawn[time], propensity, 1 - propensity)
            spent = chance * budget.unit_costs[:, 1]
        as_spent = budget.spending_as(np.where(trial.is_randomised(time), spent, 0))
        if budget.costs is not None:
            return as_spent
        shares = (
            share._replace(amount=int(np.ceil(share.amount - 0.5))) for share in as_spent.shares
        )
        return Budget(tuple(shares), None)
