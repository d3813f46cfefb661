"""Thompson sampling in the user's own loop."""

from __future__ import annotations

import copy
import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self, cast

import numpy as np
import pandas as pd
from jaxtyping import Int
from numpy.typing import ArrayLike

from ..base.checks import as_numbers, as_optional_count, as_rng, as_seed, counted
from ..base.fingerprints import Fingerprints, Likeness, likeness
from ..base.labels import Labels, by_label
from ..control.round_input import as_arm_numbers
from ..control.saving.archive import read_archive, require_keys, versions, write_archive
from ..control.saving.keys import TURN_FIELDS, arrays_by_key, require_shapes, with_arrays
from ..control.saving.players import warn_unless_same
from ..control.schedule import Schedule
from ..inference.fit import InferenceWarning
from ..inference.methods.interface import FULL_LENGTH
from ..model.belief import NO_READING
from ..model.history import as_names
from ..policies.limits import as_available, first_turn
from .arms import draw_states
from .history import History, known_in_round, predict_states
from .labels import StateOrder
from .learning import ThompsonRuns, as_learner_rewards, prior_for_rewards
from .policies import Plans, TabularMapping, TabularPolicy
from .posterior import Posterior
from .priors import TabularPrior, described_tabular_prior
from .program import Moves, moves_of, moves_without_gaps
from .simulation import tabular_rules

_KIND = "tabular learner"
_HEADER_KEYS = {
    "kind", "format", "arrays", "prior", "policy", "fingerprints", "versions", "settings",
    "generator", "refits",
}  # fmt: skip
_CLOCK_FIELDS = {
    f"clock.{name}": name for name in ("round", "since", "previous", "visits", "visits_at_draw")
}
_PLAN_FIELDS = {
    "plan.transitions": "transitions",
    "plan.table": "table",
    "plan.not_indexable": "n_not_indexable",
}
"""From the keys of a saved file, which never change, to the fields that they hold."""


class ThompsonSampler:
    """Draw transitions from the posterior, map them to a policy, and follow it for an episode.

    In each round call `select` with the arms' states, pull those arms, and call `observe`.

    Args:
        prior: As for `infer`.
        rewards: Known, and shaped (arm, action, state).
        budget: The arms to pull in each round.
        episode_length: The rounds between resets. With None it draws by dynamic episodes.
        policy, discount, cooldown, max_wait: As for `simulate`.
        resample_every: Also draw anew after this many rounds; without resets, only then.

    Under the Whittle policy, a drawn arm that is not indexable is ranked by the prices at which its
    states first turn to rest; and one with several recurrent classes, by its index at a discount
    of 0.99. `diagnostics` counts both.
    """

    def __init__(
        self,
        prior: TabularPrior,
        rewards: ArrayLike,
        budget: int,
        episode_length: int | None,
        policy: TabularPolicy = "whittle",
        seed: int = 0,
        *,
        resample_every: int | None = None,
        discount: float = 1.0,
        arm_names: Sequence[object] | None = None,
        cooldown: int = 0,
        max_wait: int | None = None,
    ) -> None:
        order = StateOrder()
        checked = as_learner_rewards(rewards, order)
        rules = tabular_rules(len(checked), budget, episode_length, cooldown, max_wait)
        every = as_optional_count("resample_every", resample_every)
        self.n_arms = rules.n_arms
        self.budget = rules.budget
        self.episode_length = rules.episode_length
        self._names = as_names(arm_names, self.n_arms)
        self._labels: Labels = self._names or range(self.n_arms)
        self._prior = prior_for_rewards(prior, checked, order)
        self._mapping = TabularMapping(policy, checked, self.budget, discount)
        schedule = Schedule(rules.episode_length, every, stepwise=False)
        self._runs = ThompsonRuns(self._prior, self._mapping, schedule, n_runs=1)
        self._rng = as_rng(seed)
        self._turn = first_turn(rules, None, 1)
        self._settings = {
            "budget": rules.budget,
            "episode_length": rules.episode_length,
            "seed": as_seed(seed),
            "resample_every": every,
            "discount": float(discount),
            "arm_names": self._names,
            "cooldown": rules.cooldown,
            "max_wait": rules.max_wait,
        }
        # By round. Between `select` and `observe`, the last entries are this round's.
        self._states: list[np.ndarray] = []
        self._pulled: list[np.ndarray] = []
        self._refits: list[tuple[int, int, int, str]] = []

    def __repr__(self) -> str:
        return (
            f"ThompsonSampler({counted(self.n_arms, 'arm')}, {self._prior.n_states} states, budget "
            f"{self.budget}, {self._mapping.name} policy; "
            f"after {counted(int(self._turn.time), 'round')})"
        )

    @property
    def _has_selected(self) -> bool:
        return len(self._states) > int(self._turn.time)

    def select(self, states: ArrayLike, available: ArrayLike | None = None) -> np.ndarray:
        """The arms to pull in this round, ascending. The answer stands until `observe`.

        `states` has each arm's state, or NaN. An unread arm's state is drawn from its last reading,
        under the present draw of the transitions. `available` marks the arms that may be pulled.
        """
        read = self._as_states(states)
        mask = as_available(available, self._labels)
        if self._has_selected:
            before = True if self._turn.available is None else self._turn.available
            if np.any(read != self._states[-1]) or (mask is not None and np.any(mask != before)):
                raise ValueError("this differs from the round's earlier select; call observe first")
            return np.flatnonzero(self._pulled[-1])

        # Work on a copy, so that an error leaves the learner as it was.
        runs = copy.copy(self._runs)
        runs.counts, runs.plans, runs.clock = copy.deepcopy((runs.counts, runs.plans, runs.clock))
        if self._turn.round:
            runs.count(self._states[-1][None], self._pulled[-1][None], read[None])
            self._prior.require_possible(runs.counts[0], self._labels)
        redraws = runs.redraw_if_due([self._rng], self._labels, partial(self._moves, read, runs))
        lots, uniform = self._rng.random((2, 1, self.n_arms))
        priority = runs.priority(self._filled_in(read, runs.plans, uniform), lots)
        self._runs = runs
        self._turn = replace(self._turn, available=mask)
        self._states.append(read)
        self._pulled.append(np.asarray(self._turn.choose(priority.T))[:, 0])
        for _, not_indexable, problem in redraws:
            episode = int(self._turn.time) // self.episode_length if self.episode_length else 0
            self._refits.append((episode, int(self._turn.round), not_indexable, problem))
            if problem:
                warnings.warn(problem, InferenceWarning, stacklevel=2)
        return np.flatnonzero(self._pulled[-1])

    def observe(self, arms: ArrayLike | None = None) -> None:
        """End the round. If other arms were pulled than those selected, list them in `arms`."""
        if not self._has_selected:
            raise ValueError("observe was called out of turn: a round starts with select(states)")
        if arms is not None:
            numbers = as_arm_numbers(arms, self._labels, np.flatnonzero(self._pulled[-1]))
            self._pulled[-1] = np.isin(np.arange(self.n_arms), numbers)
        self._turn = replace(self._turn.after(self._pulled[-1][:, None]), available=None)
        self._runs.end_round()

    def _as_states(self, states: object) -> Int[np.ndarray, " arm"]:
        numbers = as_numbers("states", by_label("states", states, self._labels))
        if numbers.shape != (self.n_arms,):
            raise ValueError(f"states must have shape ({self.n_arms},), not {numbers.shape}")
        is_unknown = ~np.isnan(numbers) & ~np.isin(numbers, np.arange(self._prior.n_states))
        if is_unknown.any():
            arm = int(is_unknown.argmax())
            raise ValueError(
                f"arm {self._labels[arm]} has the state {numbers[arm]:g}, but the states are 0 to "
                f"{self._prior.n_states - 1}, or NaN"
            )
        return np.nan_to_num(numbers, nan=NO_READING).astype(np.int16)

    def _rows(self, first: int, this_round: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The states and pulls of the finished rounds from `first`, and perhaps of this one."""
        finished = slice(first, int(self._turn.time))
        states, pulled = self._states[finished], self._pulled[finished]
        if this_round is not None:
            states, pulled = [*states, this_round], [*pulled, np.zeros(self.n_arms, dtype=bool)]
        by_round = np.reshape(states, (-1, self.n_arms))
        is_read = by_round != NO_READING
        return np.where(is_read, by_round, np.nan), np.reshape(pulled, by_round.shape)

    def _history(self, this_round: np.ndarray | None) -> History:
        states, pulled = self._rows(0, this_round)
        length = self.episode_length
        if not (length and len(states)):
            return History(states, pulled, self._names)
        rounds_left = -len(states) % length
        padding = (0, rounds_left), (0, 0)
        shape = -1, length, self.n_arms
        return History(
            np.pad(states, padding, constant_values=np.nan).reshape(shape),
            np.pad(pulled, padding).reshape(shape),
            self._names,
            elapsed=length - rounds_left,
        )

    def _moves(self, this_round: np.ndarray, runs: ThompsonRuns) -> Moves:
        n_rounds = int(self._turn.time)
        n_resets = n_rounds // self.episode_length if self.episode_length else 0
        if runs.counts.sum() == (n_rounds - n_resets) * self.n_arms:  # Every move was seen.
            return moves_without_gaps(runs.counts[0])
        return moves_of(self._history(this_round), self._prior.n_states)

    def _filled_in(self, read: np.ndarray, plans: Plans, uniform: np.ndarray) -> np.ndarray:
        if (read != NO_READING).all():
            return read[None]
        this_episode = History(*self._rows(int(self._turn.time - self._turn.round), read))
        rounds = int(self._turn.round)
        n_states = self._prior.n_states
        start = np.full((self.n_arms, n_states), 1 / n_states)
        known = known_in_round(this_episode, 0, rounds, start)
        return draw_states(predict_states(plans.transitions, known), uniform)

    @property
    def history(self) -> History:
        """Every round that has ended."""
        return self._history(None)

    @property
    def posterior(self) -> Posterior:
        """A full fit to that history."""
        seed = cast(int, self._settings["seed"])
        posterior = Posterior(self.history, self._prior, "auto", FULL_LENGTH, seed)
        if posterior.problem:
            warnings.warn(posterior.problem, InferenceWarning, stacklevel=2)
        return posterior

    @property
    def diagnostics(self) -> pd.DataFrame:
        """A row for each draw: its arms that were `not_indexable`, and any `problem` of NUTS."""
        return pd.DataFrame(self._refits, columns=["episode", "round", "not_indexable", "problem"])

    # Saving.

    def _arrays(self) -> dict[str, np.ndarray]:
        return {
            "rewards": self._mapping.rewards,
            "states": np.array(self._states, np.int16).reshape(-1, self.n_arms),
            "pulled": np.array(self._pulled, bool).reshape(-1, self.n_arms),
            "counts": self._runs.counts,
            **arrays_by_key(self._runs.clock, _CLOCK_FIELDS),
            **arrays_by_key(self._runs.plans, _PLAN_FIELDS),
            **arrays_by_key(self._turn, TURN_FIELDS),
        }

    @property
    def _fingerprints(self) -> dict[str, Fingerprints | None]:
        return {"prior": self._prior.fingerprints, "policy": self._mapping.fingerprints}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole state, at any point of a round, replacing `path` atomically."""
        header = {
            "prior": self._prior.description,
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
        prior: TabularPrior | None = None,
        policy: TabularPolicy | None = None,
    ) -> Self:
        """The learner that `save` wrote. Pass again your own `prior` or `policy`."""
        header, arrays = read_archive(Path(path), _KIND)
        require_keys(path, header, _HEADER_KEYS)
        require_keys(path, arrays.keys() & {"rewards"}, ["rewards"])
        prior = prior or described_tabular_prior(header["prior"])
        policy = policy or header["policy"]
        if prior is None or policy is None:
            role = "prior" if prior is None else "policy"
            raise ValueError(f"{path} was saved with your own {role}; pass it as {role}=")
        learner = cls(prior, arrays["rewards"], policy=policy, **header["settings"])
        learner._require_same_functions(header, path)
        learner._restore(header, arrays, path)
        return learner

    def _require_same_functions(self, header: dict[str, Any], path: object) -> None:
        given = {"prior": self._prior.description, "policy": self._mapping.policy}
        for role, fingerprints in self._fingerprints.items():
            saved = header["fingerprints"][role]
            if not (saved and fingerprints):
                if given[role] != header[role]:
                    raise ValueError(
                        f"{path} was saved with {role} {header[role] or 'of your own'}"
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
        if "turn.available" in arrays:
            self._turn = replace(self._turn, available=np.ones((1, self.n_arms), dtype=bool))
        expected = self._arrays()
        require_keys(path, arrays, expected)
        rounds = np.empty((len(arrays["states"]), self.n_arms))
        require_shapes(path, arrays, expected | {"states": rounds, "pulled": rounds})
        self._states, self._pulled = list(arrays["states"]), list(arrays["pulled"])
        self._runs.counts = arrays["counts"]
        self._runs.clock = with_arrays(self._runs.clock, _CLOCK_FIELDS, arrays)
        self._runs.plans = with_arrays(self._runs.plans, _PLAN_FIELDS, arrays)
        self._turn = with_arrays(self._turn, TURN_FIELDS, arrays)
        self._rng.bit_generator.state = header["generator"]
        self._refits = [tuple(row) for row in header["refits"]]
