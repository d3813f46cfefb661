"""Forecasts made at earlier points of a log, set against what then happened."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike
from scipy import ndimage, special

from ..base.arrays import Array, blocks
from ..base.checks import as_count, as_optional_count, as_rng, counted
from ..base.progress import ProgressChoice, showing
from ..base.threads import in_threads
from ..inference.checks.convergence import FOR_ONE_DRAW
from ..inference.effects import compare_by_weights, doubts_on_randomisation, randomised_rounds
from ..inference.fit import Fit, InferenceWarning
from ..inference.methods.interface import ChainLength, Method
from ..inference.methods.table import METHODS, MethodChoice, as_method, usable_methods
from ..model.arms import Parameters, at_present, map_parameters, of_some_arms, under_one_action
from ..model.belief import condition, next_belief
from ..model.chains import NO_READING
from ..model.family import Family
from ..model.forward_filter import belief_after
from ..model.history import (
    History,
    action_labels,
    arm_labels,
    history_before,
    is_randomised,
    next_round,
    round_names,
    times_of,
)
from ..model.memory import memory_now
from ..model.program import Prior, for_arms
from ..model.rules import Rules
from ..model.tabular_arms import Rewards, rewards_at
from ..model.tabular_history import AnyHistory, as_log
from ..policies.mappings import as_mapping
from ..priors.checked import CheckedPrior
from .futures import CELLS_AT_ONCE, n_futures_for, shift_ahead
from .goal import at_their_start
from .held_out import HeldOut, Replayer, Worth, held_out
from .one_step import one_step_totals, reads_only_chosen_arms
from .tabular_goal import rewards_for
from .verdict import interval_score, judge, what_to_try

FEWEST_FITTED = 5
"""Rounds with readings before the earliest cut that is chosen for the user."""
_N_CUTS = 3
_ROUNDING = 1e-9
_STRAY_SHARE = 0.2
_NEARBY_ROUNDS = 7
"""A round's readings are strays if they are fewer than that share of the median in these."""
REFIT_LENGTH = ChainLength(draws=250, chains=2, warmup=250)
_QUICK_METHODS = ("quadrature", "pooled")


def backtest(
    history: AnyHistory,
    prior: Prior,
    rounds: int,
    cuts: Sequence[int] | None = None,
    method: MethodChoice = "auto",
    seed: int = 0,
    *,
    budget: int | None = None,
    draws: int | None = None,
    chains: int | None = None,
    warmup: int | None = None,
    progress: ProgressChoice = None,
    rewards: ArrayLike | None = None,
) -> pd.DataFrame:
    """Fit the log up to each cut, forecast the next `rounds`, and compare with what happened.

    It counts the good readings of the arms that had been read before the cut. The forecast replays
    each held-out round's rates of pulls and readings by state, and uses nothing else of it. But if
    only the few arms that were pulled are read, it predicts each reading from those before it.

    Args:
        cuts: The numbers of rounds to fit. By default three, from a third of the log to its end,
            each just before a round with readings.
        method, draws, chains, warmup: As for `infer`. Here "auto" takes quadrature or pooled
            wherever it can, and chains are shorter.
        budget: The length of each round's call list, for `effect_listed`. By default, as many as
            the log pulled.
        rewards: For tabular arms, as for `tabular.Arms`. The rewards of the readings are then
            counted. With hidden states, they are by reading.

    Returns:
        A row for each `cut`: the `actual` count; the forecast's `mean` and 90% interval from `low`
        to `high`; `last_value`, which repeats the last fitted round that has readings; and whether
        the interval `covered`. Its `interval_score` is its width plus 20 times any miss, as a share
        of what happened. If the history has chances and pulls can change an arm,
        `effect_listed` is the weighted effect among the arms that the Whittle index would have
        listed, and `effect_all` that among all; `effect_listed_se` and `effect_all_se` are their
        errors. With several actions there is such a set for each, as in `effect_all_visit`.
        `.attrs["trusted"]` and `.attrs["verdict"]` sum it up.

    Warns:
        InferenceWarning: If the forecasts missed, so that the next should not be trusted.
    """
    history = as_log(history)
    rounds = as_count("rounds", rounds)
    budget = as_optional_count("budget", budget)
    if budget and not has_weighted_effects(history):
        raise ValueError(
            "budget serves only the weighted effects, which need the log's chances, and two states"
        )
    cuts = _as_cuts(history, rounds, cuts)
    # Only the whole log shows that a covariate tells who will leave.
    prior = for_arms(prior, history)
    checked = CheckedPrior(prior, history.n_arms, history.state_set)
    history = checked.reading(history)
    by_reading = None
    if history.state_set:
        by_reading = rewards_for(rewards, history, checked, checked.outline.n_readings)
    elif rewards is not None:
        raise ValueError("rewards are for tabular arms; a two-state backtest counts good readings")
    is_one_step = reads_only_chosen_arms(history)
    rng = as_rng(seed)
    results = []
    with showing(progress, "Backtesting") as shown:
        for cut in cuts:
            before = history_before(history, cut)
            chosen = method_for_cut(before, prior, method, (draws, chains, warmup))
            trial = _Trial(history, rounds, budget, is_one_step, by_reading)
            results.append(_at_cut(trial, before, cut, chosen, rng))
            shown.progress(len(results), len(cuts))

    table = pd.DataFrame([result.row for result in results], pd.Index(cuts, name="cut"))
    table["interval_score"] = interval_score(table)
    n_doubtful = sum(result.is_doubtful for result in results)
    trusted, verdict = judge(table, rounds, what_to_try(history, chosen.prior.drifts), n_doubtful)
    if is_one_step:
        verdict += (
            " Only some arms are read in a round, so each reading was predicted from all those "
            "before it. That tests the model, but not how far ahead it can see."
        )
    if chosen.prior.design and chosen.prior.design.terms:
        verdict += " The covariates count as known at each cut; any recorded later flatter it."
    if budget and not chosen.prior.reacts_to_pulls:
        warnings.warn(
            "Under this prior a pull changes nothing, so there is no effect to rank a list by, and "
            "the budget was not used.",
            stacklevel=2,
        )
    has_effects = has_weighted_effects(history) and chosen.prior.reacts_to_pulls
    if has_effects:
        for doubt in doubts_on_randomisation(history):
            warnings.warn(doubt, InferenceWarning, stacklevel=2)
    first_rounds = round_names(history, cuts)
    table.attrs = {"rounds": rounds, "from": first_rounds, "trusted": trusted, "verdict": verdict}
    table.attrs["effects"] = _effect_suffixes(history) if has_effects else {}
    if not trusted:
        warnings.warn(verdict, InferenceWarning, stacklevel=2)
    return table


def has_weighted_effects(history: History) -> bool:
    return is_randomised(history) and not history.state_set


def _read_times(history: History) -> Int[np.ndarray, " time"]:
    """The rounds with readings, but for any with only a stray few, such as a holiday."""
    times, n_read = np.unique(times_of(history.readings, history), return_counts=True)
    if not len(times):
        return times
    usual = ndimage.median_filter(n_read, size=_NEARBY_ROUNDS, mode="mirror")
    return times[n_read >= _STRAY_SHARE * usual]


def rounds_to_hold_out(history: History, wanted: int) -> int:
    """As many as `wanted`, up to a third of the log; 0 if it is too short for any backtest."""
    a_third = (int(_read_times(history).max(initial=-1)) + 1) // _N_CUTS
    return min(wanted, a_third, _room(history))


def _room(history: History) -> int:
    """The most rounds that can be held out, with enough before them to fit."""
    times = _read_times(history)
    return int(times[-1] - times[FEWEST_FITTED - 1]) if len(times) > FEWEST_FITTED else 0


def _as_cuts(history: History, rounds: int, cuts: Sequence[int] | None) -> list[int]:
    times = _read_times(history)
    end = int(times.max(initial=-1)) + 1
    if cuts is None:
        if rounds > _room(history):
            raise ValueError(
                f"this log is too short for a backtest of {counted(rounds, 'round')}, which needs "
                f"readings in {FEWEST_FITTED} rounds before those; it has them in {len(times)}"
            )
        latest = end - rounds
        earliest = min(times[max(FEWEST_FITTED, len(times) // 3) - 1] + 1, latest)
        return _cuts_with_readings(times, rounds, earliest, latest)
    checked = sorted({as_count("a cut", cut) for cut in np.ravel(np.array(cuts, object))})
    if not checked:
        raise ValueError("cuts is empty; give the numbers of rounds to fit, or None")
    if checked[-1] + rounds > end:
        raise ValueError(
            f"this log is too short for a backtest of {counted(rounds, 'round')} after cut "
            f"{checked[-1]}: its readings end after {counted(end, 'round')}"
        )
    if checked[0] <= times[0]:
        raise ValueError(f"cut {checked[0]} leaves no reading to fit")
    for cut in checked:
        if not _n_read_rounds(times, np.array(cut), rounds):
            raise ValueError(
                f"the {counted(rounds, 'round')} after cut {cut} have next to no readings, so "
                "there is nothing to forecast; choose another cut"
            )
    return checked


def _n_read_rounds(times: np.ndarray, cuts: np.ndarray, rounds: int) -> np.ndarray:
    return np.searchsorted(times, cuts + rounds) - np.searchsorted(times, cuts)


def _cuts_with_readings(times: np.ndarray, rounds: int, earliest: int, latest: int) -> list[int]:
    """Evenly spaced cuts, each moved to the nearest that opens a well-read stretch."""
    candidates = times[(times >= earliest) & (times <= latest)]
    if not len(candidates):
        return [int(latest)]
    n_read = _n_read_rounds(times, candidates, rounds)
    candidates = candidates[2 * n_read > n_read.max()]
    even = np.linspace(earliest, latest, _N_CUTS).round()
    return sorted({int(candidates[np.abs(candidates - cut).argmin()]) for cut in even})


def method_for_cut(
    before: History,
    prior: Prior,
    method: MethodChoice,
    length: tuple[int | None, ...] = (None, None, None),
) -> Method:
    with warnings.catch_warnings():  # What it says of covariates is about the whole log.
        warnings.filterwarnings("ignore", "Covariate ")
        prior = for_arms(prior, before)
    draws, chains, warmup = length
    chosen = as_method(prior, before.n_arms, method, draws, chains, warmup, before)
    usable = usable_methods(chosen.prior, before)
    quick = [name for name in usable if name in _QUICK_METHODS and METHODS[name].suits(before)]
    if method == "auto" and quick:
        return as_method(prior, before.n_arms, quick[0], draws, chains, warmup, before)
    return chosen


class _AtCut(NamedTuple):
    row: dict[str, float]
    is_doubtful: bool
    """Whether the fit failed its diagnostics."""


class _Trial(NamedTuple):
    """What all the cuts share."""

    history: History
    rounds: int
    budget: int | None
    is_one_step: bool
    rewards: Rewards | None
    """None for two states, where a good reading counts 1."""

    def worth_of(self, arms: Int[np.ndarray, " known"]) -> Worth:
        if self.rewards is None:
            return lambda reading, pulled: reading == 1
        rewards = self.rewards[arms]
        return lambda reading, pulled: (reading >= 0) * rewards_at(rewards, reading.clip(0), pulled)


def _at_cut(
    trial: _Trial, before: History, cut: int, method: Method, rng: np.random.Generator
) -> _AtCut:
    history, rounds, budget, is_one_step, _ = trial
    family = method.prior.family
    fit = method.fit(before, rng, REFIT_LENGTH)
    log = held_out(history, before, cut, rounds, _read_times(history))
    worth = trial.worth_of(log.arms)

    systems = fit.sample(n_futures_for(method.prior), rng)
    shift = shift_ahead(systems, 1, rounds, rng)
    episode_length = history.shape[1] if history.shape[0] > 1 else None
    systems = at_their_start(at_present(systems), method.prior, before, episode_length, rng)
    belief = family.belief_in_round(systems, before, *next_round(before, None))[:, log.arms]
    systems = of_some_arms(systems, log.arms)
    if is_one_step:
        mean, sd = one_step_totals(log, family, systems, belief, shift, worth)
        low, high = mean + sd * special.ndtri([0.05, 0.95])
        if trial.rewards is None:
            low, high = np.round([low, high]).clip(0)
    else:
        totals = _replayed_totals(log, family, systems, belief, shift, worth, rng)
        mean, (low, high) = totals.mean(), np.quantile(totals, [0.05, 0.95])

    by_round = worth(log.reading, log.pulled).sum(axis=1)
    actual = by_round[1:].sum().item()
    row = {
        "actual": actual,
        "mean": mean,
        "low": low,
        "high": high,
        "last_value": (np.sum(log.is_read_round[1:]) * by_round[0]).item(),
        "covered": bool(low - _ROUNDING <= actual <= high + _ROUNDING),
    }
    if has_weighted_effects(history) and method.prior.reacts_to_pulls:
        for action in range(1, history.n_actions):
            row |= _effects(history, cut, log, _listed(fit, before, log, budget, action), action)
    problem = fit.diagnostics and fit.diagnostics.problem(FOR_ONE_DRAW, arm_labels(history))
    return _AtCut(row, bool(problem or fit.doubt))


def _replayed_totals(
    log: HeldOut,
    family: Family,
    systems: Parameters,
    belief: Array,
    shift: Float[np.ndarray, "round future"],
    worth: Worth,
    rng: np.random.Generator,
) -> Float[np.ndarray, " future"]:
    replayer = Replayer.of(log, family.n_readings(systems))

    def totals_in(job: tuple[slice, int]) -> np.ndarray:
        block, seed = job
        futures = systems[block], belief[block], shift[:, block]
        return replayer.totals(family, *futures, worth, np.random.default_rng(seed))

    parts = list(blocks(len(belief), CELLS_AT_ONCE // len(log.arms)))
    jobs = zip(parts, rng.integers(2**63, size=len(parts)), strict=True)
    return np.concatenate(in_threads(totals_in, jobs))


def _listed(
    fit: Fit, before: History, log: HeldOut, budget: int | None, action: int
) -> Bool[np.ndarray, "round known"]:
    """The arms with the highest Whittle index for an action in each held-out round, at the mean.

    A round's list uses the fit, and the log up to that round's readings.
    """
    mean = fit.mean()
    belief = belief_after(mean, before, memory_now(before, None))[log.arms]
    arms = map_parameters(lambda values: values[log.arms], mean)
    rules = Rules(len(log.arms), 1, None, earn="all", see="all")
    index = as_mapping("whittle", rules, noisy=arms.noisy).require_index("backtest")
    listed = np.zeros(log.pulled[1:].shape, dtype=bool)
    for t, (reading, pulled) in enumerate(zip(log.reading[1:], log.pulled[1:], strict=True)):
        belief, _ = condition(arms, belief, reading)
        # An arm that is not read has probably left, so it comes last.
        best_first = np.lexsort(
            (-index(under_one_action(arms, action), belief), reading == NO_READING)
        )
        listed[t, best_first[: budget or np.sum(pulled == action)]] = True
        belief = next_belief(arms, belief, pulled)
    return listed


def _effect_suffixes(history: History) -> dict[str, str]:
    """Of the columns of each action's effects, with that action in words."""
    names = action_labels(history)[1:]
    return {"": "a pull"} if len(names) == 1 else {f"_{name}": repr(name) for name in names}


def _effects(
    history: History, cut: int, log: HeldOut, listed: Bool[np.ndarray, "round known"], action: int
) -> dict[str, float]:
    suffix = list(_effect_suffixes(history))[action - 1]
    rounds = randomised_rounds(history, action)
    in_window = (rounds.time >= cut) & (rounds.time < cut + len(listed))
    everyone = rounds.take(in_window & np.isin(rounds.arm, log.arms))
    is_listed = listed[everyone.time - cut, np.searchsorted(log.arms, everyone.arm)]
    columns = {}
    for name, group in (("effect_listed", everyone.take(is_listed)), ("effect_all", everyone)):
        result = compare_by_weights(group) if group.can_compare else None
        columns[f"{name}{suffix}"] = result.effect if result else np.nan
        columns[f"{name}{suffix}_se"] = result.se if result else np.nan
    return columns
