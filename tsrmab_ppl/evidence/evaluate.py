"""What the pulls that were made achieved, and what other rules would have, by the randomisation."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import permutations

import numpy as np
import pandas as pd
from jaxtyping import Bool
from numpy.typing import ArrayLike

from ..base.checks import as_count, as_numbers, as_optional_count, as_seed, counted
from ..base.progress import ProgressChoice, showing
from ..inference.effects import doubts_on_randomisation
from ..inference.fit import InferenceWarning
from ..inference.methods.table import MethodChoice
from ..model.actions import an_action
from ..model.chains import NO_READING
from ..model.history import History, action_labels
from ..model.program import Prior
from ..model.state_labels import StateOrder, warn_if_unmatched
from ..model.tabular_arms import Rewards, as_rewards
from ..model.tabular_history import AnyHistory, as_log, require_states
from ..policies.budget import Amount
from ..priors import tabular as tabular_priors
from ..priors.beta import BetaPrior
from .question import Question
from .rules import (
    LAPSED,
    LOGGED,
    RANDOM,
    OurList,
    OwnRule,
    Policies,
    Refits,
    Rule,
    as_entries,
)
from .scores import Estimate, Guesser, Lot
from .sums import Sums
from .trial import NOT_RECORDED, Trial, as_trial, doubt_on_who_is_read

DEFAULT_POLICIES = (LOGGED, "whittle", LAPSED, RANDOM)


def evaluate(
    history: AnyHistory,
    policies: Policies = DEFAULT_POLICIES,
    *,
    budget: Amount | None = None,
    prior: Prior | None = None,
    ahead: int = 1,
    baseline: str | None = None,
    rewards: ArrayLike | None = None,
    costs: object = None,
    by: object = None,
    cooldown: int = 0,
    refit_every: int | None = None,
    method: MethodChoice = "auto",
    seed: int = 0,
    draws: int | None = None,
    chains: int | None = None,
    warmup: int | None = None,
    progress: ProgressChoice = None,
) -> pd.DataFrame:
    """The gain of each policy, from a log whose pulls were drawn with known chances.

    A *gain* is the good readings that one round's pulls add to the next round, averaged over the
    logged rounds that have chances and a next round. Each policy meets the states that the log met,
    so this is not the long-run value of switching to it. No model can bias the estimate.

    Args:
        policies: Names, or a dict whose values are names or arrays. "logged" is the pulls that were
            made. "whittle" is our list: as a lottery recorded it, or else refitted on each round's
            past. "lapsed" pulls at random among the arms last read bad, and "random" among all. An
            array is a mask or probabilities by (round, arm), and must use nothing from after each
            round's readings. With several actions it has their numbers, or an axis of them.
        budget: For the named policies. By default, what each round's lot was to spend.
        prior: For refitting our list, and nothing else. By default each arm has a flat one.
        ahead: Count so many rounds after the pulls, in which the log's own policy goes on.
        baseline: For the differences. By default "lapsed" if it is there, or else the last policy.
        rewards: For tabular arms, by reading. A gain then counts these.
        costs, by: As for `recommend`.
        cooldown: The named policies keep to this, after the log's own pulls.
        refit_every: Rounds between fits. By default, whenever the past has grown by half.
        method, seed, draws, chains, warmup, progress: As for `backtest`.

    Returns:
        A row for each `policy`: its `gain`, with `se` and the 90% interval from `low` to `high`;
        the same for its paired `difference` from the baseline; its `pulls` in an average round; and
        how many of its pulls in all were `unrandomised`. `.attrs["differences"]` lists every pair,
        and `.attrs["rounds"]` counts the rounds.

    Warns:
        InferenceWarning: If a policy pulls arms that the log did not randomise, or seldom pulled;
            if some rounds have no chances; or if the pulls were not drawn as the chances say.
    """
    log = as_log(history)
    refits = Refits(
        _default_prior(log, rewards) if prior is None else prior,
        method,
        (draws, chains, warmup),
        as_optional_count("refit_every", refit_every),
        as_seed(seed),
    )
    question = Question(as_entries(policies), budget, costs, by, cooldown, refits)
    baseline = question.as_baseline(baseline)
    trial = as_trial(log, rewards_by_reading(log, rewards), as_count("ahead", ahead))
    if remark := rounds_left_out(trial):
        warnings.warn(remark, InferenceWarning, stacklevel=2)
    return weigh(trial, question, progress).table(baseline)


def rewards_by_reading(history: History, rewards: object) -> Rewards:
    shape = history.n_arms, history.n_actions
    if not history.state_set:
        if rewards is not None:
            raise ValueError("rewards are for tabular arms; with two states a good reading earns 1")
        return np.broadcast_to([0.0, 1.0], (*shape, 2)).copy()
    if rewards is None:
        raise ValueError(
            "tabular arms earn by their rewards, so give rewards=, such as [0, 0.5, 1]"
        )
    order = StateOrder(history.state_set.names, action_labels(history))
    numbers = as_numbers("rewards", order.vectors("rewards", rewards))
    require_states(history, n_values := numbers.shape[-1] if numbers.ndim else 0)
    warn_if_unmatched("rewards", order.names, history.state_set.names)
    return as_rewards(numbers, (*shape, n_values))


def _default_prior(history: History, rewards: object) -> Prior:
    if not history.state_set:
        return BetaPrior(action_dependent=True)
    n_states = rewards_by_reading(history, rewards).shape[-1]
    return tabular_priors.DirichletPrior(n_states, n_actions=history.n_actions)


def rounds_left_out(trial: Trial) -> str:
    """A remark, if the log has pulls in rounds that have no chances."""
    is_left_out = trial.has_outcome & ~trial.is_judged
    if not (n_pulls := int(np.count_nonzero(trial.taken[is_left_out]))):
        return ""
    return (
        f"The log has no chances for {counted(int(is_left_out.sum()), 'round')}, whose "
        f"{counted(n_pulls, 'pull')} were not randomised. The gains are over the other "
        f"{trial.is_judged.sum():,}."
    )


@dataclass(frozen=True)
class Evidence:
    trial: Trial
    by_policy: dict[str, Sums]

    @property
    def n_rounds(self) -> int:
        return int(self.trial.is_judged.sum())

    def gain(self, policy: str) -> Estimate:
        return self.by_policy[policy].scores.per(self.n_rounds)

    def difference(self, policy: str, other: str) -> Estimate:
        return (self.by_policy[policy].scores - self.by_policy[other].scores).per(self.n_rounds)

    def table(self, baseline: str) -> pd.DataFrame:
        """As `evaluate` returns it."""
        paired = "difference", "difference_se", "difference_low", "difference_high"
        rows = [
            self.gain(name)._asdict()
            | dict(zip(paired, self.difference(name, baseline), strict=True))
            | {"pulls": sums.pulls.sum() / self.n_rounds, "unrandomised": sums.n_unrandomised}
            for name, sums in self.by_policy.items()
        ]
        table = pd.DataFrame(rows, pd.Index(list(self.by_policy), name="policy"))
        differences = [
            {"policy": policy, "baseline": other, **self.difference(policy, other)._asdict()}
            for policy, other in permutations(self.by_policy, 2)
        ]
        table.attrs = {
            "rounds": self.n_rounds,
            "ahead": self.trial.ahead,
            "baseline": baseline,
            "differences": differences,
        }
        return table


def weigh(trial: Trial, question: Question, progress: ProgressChoice = None) -> Evidence:
    """Go through the rounds in order, so that nothing can use a later one."""
    history = trial.history
    rules = {name: question.rule_for(name, trial) for name in question.entries}
    evidence = Evidence(trial, {name: Sums(history.n_arms, history.n_actions) for name in rules})
    guesser, n_rounds = Guesser(trial), evidence.n_rounds
    with showing(progress, "Evaluating") as shown:
        for done, (choice, may_act) in enumerate(question.choices(trial), start=1):
            time = choice.time
            is_randomised = trial.is_randomised(time)
            drawn, propensity = trial.drawn[time].astype(int), trial.propensity[time]
            lot = Lot(is_randomised, drawn, propensity, guesser.guess(time), trial.outcome(time))
            could_be_pulled = may_act & (is_randomised | _seems_eligible(trial, time))

            for name, rule in rules.items():
                sums = evidence.by_policy[name]
                chances = None if rule is None else rule(choice, may_act & is_randomised)
                sums.add(lot, chances, choice.is_lapsed)
                if rule is None:
                    sums.n_unrandomised += np.count_nonzero(drawn[~is_randomised])
                elif not is_randomised.all():
                    sums.n_unrandomised += rule(choice, could_be_pulled)[~is_randomised, 1:].sum()
            shown.progress(done, n_rounds)

    on_lots = *doubts_on_randomisation(history), doubt_on_who_is_read(trial)
    for doubt in filter(None, [*on_lots, *_doubts(evidence, rules)]):
        warnings.warn(doubt, InferenceWarning, stacklevel=3)
    return evidence


def _seems_eligible(trial: Trial, time: int) -> Bool[np.ndarray, " arm"]:
    """A lottery's record says who was. Otherwise it is any arm that is read."""
    return (trial.reading[time] != NO_READING) & (trial.listed[time] == NOT_RECORDED).all()


def _doubts(evidence: Evidence, rules: dict[str, Rule | None]) -> Iterator[str]:
    actions = action_labels(evidence.trial.history)
    for name, rule in rules.items():
        sums = evidence.by_policy[name]
        if n_pulls := round(sums.n_unrandomised):
            is_fixed = rule is None or isinstance(rule, OwnRule)
            yield (
                f"The policy {name!r} makes {counted(n_pulls, 'pull')} of arms that the log did "
                "not randomise in that round. "
                + ("Its gain leaves those out." if is_fixed else "It is judged among the others.")
            )
        if lacking := [an_action(actions, action) for action in sums.unsupported()]:
            yield (
                f"The log seldom or never drew {' or '.join(lacking)} where the policy {name!r} "
                "pulls. Until it has more of those, that gain and its interval cannot be trusted."
            )
        if isinstance(rule, OurList) and rule.n_doubtful_fits:
            yield (
                f"Of the {counted(rule.n_fits, 'fit')} behind {name!r}, {rule.n_doubtful_fits} "
                "failed their diagnostics. That may make it a poorer list, but biases no gain."
            )
