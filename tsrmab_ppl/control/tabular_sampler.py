"""Thompson sampling in the user's own loop."""

from __future__ import annotations

import copy
import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Int
from numpy.typing import ArrayLike

from ..base.checks import as_numbers, as_optional_count, as_seed, counted
from ..base.fingerprints import Fingerprints, Likeness, Recognisable, fingerprints_by_role, likeness
from ..base.labels import by_label
from ..inference.fit import InferenceWarning
from ..inference.fitted import warn_of_problem
from ..inference.methods.conjugate import Conjugate, ConjugateOrNuts, has_too_many_gaps
from ..inference.methods.table import MethodChoice
from ..inference.tabular_posterior import TabularPosterior
from ..model.actions import as_actions, as_costs, default_names
from ..model.arms import PARAMETER_DIMS
from ..model.chains import NO_READING, draw_states
from ..model.history import (
    Pulls,
    action_labels,
    arm_labels,
    as_names,
    from_pulls,
    no_history,
    rng_after,
    rounds_played,
    with_entry,
    with_n_actions,
)
from ..model.program import Prior
from ..model.record import Record
from ..model.state_labels import StateOrder
from ..model.tabular_arms import Transitions, with_final_states
from ..model.tabular_history import (
    History,
    TabularHistory,
    as_tabular_history,
    as_tabular_log,
    history_of_log,
    state_set_of,
)
from ..policies.budget import as_budget_of
from ..policies.limits import as_available, turn_after
from ..policies.tabular_mappings import DEFAULT_POLICY, TabularMapping, TabularPolicy
from ..policies.tabular_simulation import tabular_rules
from ..priors.builtin import described_prior
from ..priors.tabular import require_possible
from .catalogue import learner_named
from .round_input import as_arm_numbers, first_history
from .saving.archive import read_archive, require_keys, versions, write_archive
from .saving.keys import EVENT_FIELDS, TURN_FIELDS, arrays_by_key, require_shapes, with_arrays
from .saving.migrations import current_tabular_form
from .saving.players import warn_unless_same
from .settings import options_with_defaults, require_known_options
from .tabular_runs import (
    TabularRuns,
    as_learner_rewards,
    method_for_rewards,
)

_KIND = "tabular learner"
_HEADER_KEYS = {
    "kind", "format", "arrays", "prior", "policy", "fingerprints", "versions", "settings",
    "generator", "refits", "history",
}  # fmt: skip
_CLOCK_FIELDS = {
    f"clock.{name}": name for name in ("round", "since", "previous", "visits", "visits_at_draw")
}
_PLAN_FIELDS = {
    **{f"plan.{name}": f"chains.{name}" for name in PARAMETER_DIMS},
    "plan.table": "table",
    "plan.not_indexable": "n_not_indexable",
}
"""From the keys of a saved file, which never change, to the fields that they hold."""


class ThompsonSampler:
    """Draw transitions from the posterior, map them to a policy, and follow it for an episode.

    In each round call `select` with the arms' states, pull those arms, and call `observe`.

    Args:
        prior, method: As for `infer`. If the prior has emissions, `select` takes readings, and the
            policy works from the beliefs.
        rewards: Known, and shaped (arm, action, state).
        budget: The arms to pull in each round; with costs, the most that it may spend.
        costs: As for `Arms`. The default policy is then "lagrangian", and `allocate` gives actions.
        episode_length: The rounds between resets. With None it draws by dynamic episodes.
        policy, discount, cooldown, max_wait: As for `simulate`.
        resample_every: Also draw anew after this many rounds; without resets, only then.
        history: Earlier rounds. The learner takes up in the round after them.
        draws, chains, warmup: The length of each refit by a sampling method.
        learner, options: "bayes-ucb" or "knowledge-gradient" ranks by many draws in place of one.
            They take the `optimism`, `refit_every` and `horizon` of the two-state classes.

    Under the Whittle policy, a drawn arm that is not indexable is ranked by the prices at which its
    states first turn to rest; and one with several recurrent classes, by its index at a discount
    of 0.99. `diagnostics` counts both.
    """

    def __init__(
        self,
        prior: Prior,
        rewards: ArrayLike,
        budget: float,
        episode_length: int | None,
        policy: TabularPolicy = DEFAULT_POLICY,
        seed: int = 0,
        *,
        resample_every: int | None = None,
        discount: float = 1.0,
        arm_names: Sequence[object] | None = None,
        cooldown: int = 0,
        max_wait: int | None = None,
        method: MethodChoice = "auto",
        history: TabularHistory | None = None,
        draws: int | None = None,
        chains: int | None = None,
        warmup: int | None = None,
        costs: ArrayLike | None = None,
        learner: str = "thompson",
        **options: float | None,
    ) -> None:
        earlier = None if history is None else as_tabular_history(history).log
        order = StateOrder(state_set_of(earlier).names if earlier else None)
        checked = as_learner_rewards(rewards, order)
        n_arms, n_actions, _ = checked.shape
        if costs is not None:
            names = action_labels(with_n_actions(earlier or no_history(n_arms), n_actions))
            arms = as_names(arm_names, n_arms) or arm_labels(earlier or no_history(n_arms))
            costs = as_costs(costs, arms, names)
        rules = tabular_rules(n_arms, budget, episode_length, cooldown, max_wait, costs)
        every = as_optional_count("resample_every", resample_every)
        cls = learner_named(learner, is_tabular=True)
        if not cls.has_model:
            raise ValueError(f"the simple rule {learner!r} learns nothing; run it in regret_study")
        given = options | ({"resample_every": every} if every else {})
        require_known_options(learner, cls, given)
        self.n_arms = rules.n_arms
        self.budget = as_budget_of(budget, n_arms, costs).total
        self.episode_length = rules.episode_length

        log = first_history(earlier, rules, arm_names)
        log = log if earlier else as_tabular_log(log, None)
        self._labels = arm_labels(log)
        length = draws, chains, warmup
        self._method = method_for_rewards(prior, checked, order, log, method, length, None)
        self._mapping = TabularMapping(
            policy, checked, self.budget, discount, costs, rules.episode_length
        )
        self._rng = rng_after(log, as_seed(seed))
        self._settings: dict[str, Any] = {
            "budget": self.budget,
            "episode_length": rules.episode_length,
            "seed": as_seed(seed),
            "resample_every": every,
            "discount": float(discount),
            "arm_names": log.arm_names,
            "cooldown": rules.cooldown,
            "max_wait": rules.max_wait,
            "method": method if isinstance(method, str) else None,
            **self._method.length._asdict(),
        }
        checked_options = options_with_defaults(cls, given, self._method)
        if learner != "thompson":
            self._mapping.require_index(learner)
            self._settings |= {"learner": learner, **checked_options}
        self._runs = TabularRuns(
            cls,
            checked_options,
            self._method,
            self._mapping,
            self._method.prior.reading(log),
            rules.episode_length,
            n_runs=1,
            keeps_records=True,
        )
        self._turn = turn_after(log, rules)
        self._selection: Int[np.ndarray, " arm"] | None = None
        self._refits: list[tuple[int, int, int, str]] = []

    @property
    def _record(self) -> Record:
        assert self._runs.records
        return self._runs.records[0]

    def __repr__(self) -> str:
        n_states, n_rounds = self._mapping.rewards.shape[-1], rounds_played(self._record.history())
        return (
            f"ThompsonSampler({counted(self.n_arms, 'arm')}, {n_states} states, budget "
            f"{self.budget}, {self._mapping.name} policy; "
            f"after {counted(n_rounds, 'round')})"
        )

    def select(self, states: ArrayLike, available: ArrayLike | None = None) -> np.ndarray:
        """The arms to pull in this round, ascending. The answer stands until `observe`.

        `states` has each arm's state, or NaN. An unread arm's state is drawn from its last reading,
        under the present draw of the transitions. `available` marks the arms that may be pulled.
        """
        if (n_actions := self._mapping.rewards.shape[1]) > 2:
            raise ValueError(
                f"a list of arms cannot say which of {n_actions} actions; call allocate"
            )
        return np.flatnonzero(self.allocate(states, available))

    def allocate(self, states: ArrayLike, available: ArrayLike | None = None) -> np.ndarray:
        """As `select`, but it gives each arm's action, where 0 is a rest."""
        read = self._as_states(states)
        mask = as_available(available, self._labels)
        if self._selection is not None:
            before = True if self._turn.available is None else self._turn.available
            if np.any(read != self._runs.readings) or (mask is not None and np.any(mask != before)):
                raise ValueError("this differs from the round's earlier select; call observe first")
            return self._selection.astype(int)

        # Work on a copy, so that an error leaves the learner as it was.
        runs = copy.copy(self._runs)
        runs.counts, runs.plans, runs.clock = copy.deepcopy((runs.counts, runs.plans, runs.clock))
        runs.see(read[None])
        self._require_possible(runs.counts[0])
        redraws = runs.redraw_if_due([self._rng], self._labels)
        lots, uniform = self._rng.random((2, 1, self.n_arms))
        has_unread_states = runs.belief is None and (read == NO_READING).any()
        filled_in = draw_states(runs.belief_in(0), uniform) if has_unread_states else None
        priority = runs.priority(lots, filled_in)

        self._runs = runs
        self._turn = replace(self._turn, available=mask)
        self._selection = self._mapping.spending.choose(self._turn, priority)[0]
        for _, not_indexable, problem in redraws:
            self._refits.append((self._record.episode, self._record.round, not_indexable, problem))
            if problem:
                warnings.warn(problem, InferenceWarning, stacklevel=2)
        return self._selection.astype(int)

    def observe(self, arms: ArrayLike | None = None, *, actions: ArrayLike | None = None) -> None:
        """End the round. If it did not go as advised, list the `arms` that were pulled, or give
        each arm's action in `actions`."""
        if (pulled := self._selection) is None:
            raise ValueError("observe was called out of turn: a round starts with select(states)")
        n_actions = self._mapping.rewards.shape[1]
        if arms is not None:
            if actions is not None or n_actions > 2:
                raise ValueError("give each arm's action in actions=, and no list of arms")
            numbers = as_arm_numbers(arms, self._labels, np.flatnonzero(pulled))
            pulled = np.isin(np.arange(self.n_arms), numbers)
        elif actions is not None:
            numbers = as_numbers("actions", by_label("actions", actions, self._labels))
            if numbers.shape != (self.n_arms,):
                raise ValueError(f"actions must have shape ({self.n_arms},), not {numbers.shape}")
            pulled = as_actions("actions", numbers, n_actions).astype(int)
        self._turn = replace(self._turn.after(pulled[:, None] > 0), available=None)
        self._runs.end_round(pulled[None])
        self._selection = None

    def _require_possible(self, counts: Transitions) -> None:
        prior = self._method.prior
        labels = self._labels, default_names(counts.shape[1]), range(counts.shape[-1])
        if prior.concentration is not None:
            require_possible(prior.concentration, counts, *labels)
        elif prior.state_set and prior.state_set.final:
            allowed = with_final_states(np.ones(counts.shape), prior.state_set.final)
            require_possible(np.asarray(allowed), counts, *labels)

    def _as_states(self, states: object) -> Int[np.ndarray, " arm"]:
        numbers = as_numbers("states", by_label("states", states, self._labels))
        if numbers.shape != (self.n_arms,):
            raise ValueError(f"states must have shape ({self.n_arms},), not {numbers.shape}")
        is_unknown = ~np.isnan(numbers) & ~np.isin(
            numbers, np.arange(self._method.prior.outline.n_readings)
        )
        if is_unknown.any():
            arm = int(is_unknown.argmax())
            raise ValueError(
                f"arm {self._labels[arm]} has the state {numbers[arm]:g}, but the states are 0 to "
                f"{self._method.prior.outline.n_readings - 1}, or NaN"
            )
        return np.nan_to_num(numbers, nan=NO_READING).astype(np.int16)

    @property
    def history(self) -> History:
        """Every round that has ended."""
        return history_of_log(with_entry(self._record.history(), "given"))

    @property
    def posterior(self) -> TabularPosterior:
        """A full fit to that history."""
        log, method = self._record.history(), self._method
        if isinstance(method, ConjugateOrNuts) and not has_too_many_gaps(method.prior, log).any():
            method = Conjugate(method.prior, method.length)
        posterior = TabularPosterior(log, method, self._settings["seed"])
        warn_of_problem(posterior)
        return posterior

    @property
    def diagnostics(self) -> pd.DataFrame:
        """A row for each draw: its arms that were `not_indexable`, and any `problem` of its fit."""
        return pd.DataFrame(self._refits, columns=["episode", "round", "not_indexable", "problem"])

    # Saving.

    def _arrays(self) -> dict[str, np.ndarray]:
        log, runs = self._record.history(), self._runs
        arrays = {
            "rewards": self._mapping.rewards,
            "actions": log.event_actions,
            "counts": runs.counts,
            **arrays_by_key(log.events, EVENT_FIELDS),
            **arrays_by_key(runs.clock, _CLOCK_FIELDS),
            **arrays_by_key(runs.plans, _PLAN_FIELDS),
            **arrays_by_key(self._turn, TURN_FIELDS),
        }
        if "learner" in self._settings:
            arrays["rounds_played"] = np.array(runs.time)
        if self._mapping.costs is not None:
            arrays["costs"] = self._mapping.costs
        if runs.belief is not None:
            arrays["belief"] = runs.belief
        if self._selection is not None:
            arrays |= {"readings": runs.readings[0], "selection": self._selection}
        return arrays

    @property
    def _fingerprints(self) -> dict[str, Fingerprints | None]:
        functions: dict[str, Recognisable] = {
            "prior": self._method.prior,
            "policy": self._mapping,
            "method": self._method,
        }
        return fingerprints_by_role(functions)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole state, at any point of a round, replacing `path` atomically."""
        log = self._record.history()
        header = {
            "history": [log.shape, log.elapsed, *state_set_of(log), log.action_names],
            "prior": self._method.prior.description,
            "policy": None if callable(self._mapping.policy) else self._mapping.policy,
            "fingerprints": self._fingerprints,
            "versions": versions(),
            "settings": self._settings,
            "generator": self._rng.bit_generator.state,
            "refits": self._refits,
        }
        write_archive(Path(path), _KIND, header, self._arrays())

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        prior: Prior | None = None,
        policy: TabularPolicy | None = None,
        *,
        method: MethodChoice | None = None,
    ) -> Self:
        """The learner that `save` wrote. Pass again your own `prior`, `policy` or `method`."""
        header, arrays = current_tabular_form(path, *read_archive(Path(path), _KIND))
        require_keys(path, header, _HEADER_KEYS)
        first_needed = {"rewards", "actions", *EVENT_FIELDS}
        require_keys(path, arrays.keys() & first_needed, first_needed)
        given: dict[str, Any] = {
            "prior": prior or described_prior(header["prior"]),
            "policy": policy or header["policy"],
            "method": method or header["settings"]["method"],
        }
        for role, value in given.items():
            if value is None:
                raise ValueError(f"{path} was saved with your own {role}; pass it as {role}=")

        events = Pulls(**{field: arrays[key] for key, field in EVENT_FIELDS.items()})
        shape, elapsed, state_names, final, action_names = header["history"]
        log = from_pulls(events, shape, elapsed, header["settings"]["arm_names"], arrays["actions"])
        log.action_names = action_names and tuple(action_names)
        history = history_of_log(as_tabular_log(log, state_names, tuple(final)))
        given |= {"rewards": arrays["rewards"], "costs": arrays.get("costs"), "history": history}
        learner = cls(**header["settings"] | given)
        learner._require_same_functions(header, path)
        learner._restore(header, arrays, path)
        return learner

    def _require_same_functions(self, header: dict[str, Any], path: object) -> None:
        given = {
            "prior": self._method.prior.description,
            "policy": self._mapping.policy,
            "method": self._settings["method"],
        }
        as_saved = header | {"method": header["settings"]["method"]}
        for role, fingerprints in self._fingerprints.items():
            saved = header["fingerprints"][role]
            if not (saved and fingerprints):
                if given[role] != as_saved[role]:
                    raise ValueError(
                        f"{path} was saved with {role} {as_saved[role] or 'of your own'}"
                    )
            else:
                found = likeness(saved, fingerprints, header["versions"], versions())
                if found is Likeness.CHANGED:
                    warnings.warn(
                        f"The {role} is not the one with which {path} was saved, or cannot be "
                        "shown to be. The learner goes on under the one given now.",
                        stacklevel=3,
                    )
                else:
                    warn_unless_same(role, found, path)

    def _restore(self, header: dict[str, Any], arrays: dict[str, np.ndarray], path: object) -> None:
        runs = self._runs
        if "turn.available" in arrays:
            self._turn = replace(self._turn, available=np.ones((1, self.n_arms), dtype=bool))
        if "selection" in arrays:
            self._selection = np.zeros(self.n_arms, dtype=bool)
        expected = self._arrays()
        require_keys(path, arrays, expected)
        require_shapes(path, arrays, expected)

        if "selection" in arrays:
            self._selection, runs.readings = arrays["selection"], arrays["readings"][None]
        runs.counts, runs.time = arrays["counts"], int(arrays.get("rounds_played", 0))
        runs.belief = arrays.get("belief")
        runs.clock = with_arrays(runs.clock, _CLOCK_FIELDS, arrays)
        runs.plans = with_arrays(runs.plans, _PLAN_FIELDS, arrays)
        self._turn = with_arrays(self._turn, TURN_FIELDS, arrays)
        self._rng.bit_generator.state = header["generator"]
        self._refits = [tuple(row) for row in header["refits"]]
