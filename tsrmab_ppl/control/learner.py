"""What all learners share: the turns of `select` and `observe`, refits, saving and loading."""

import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import cloudpickle
import numpy as np
import pandas as pd

from ..inference.fit import Fit, InferenceWarning
from ..inference.methods import as_method
from ..inference.posterior import Posterior, warn_of_problem
from ..model.arrays import Array, Mask
from ..model.belief import Memory
from ..model.checks import as_budget, as_count, as_optional_count, as_seed
from ..model.counts import encode
from ..model.history import History, Pulls, counts_of, from_pulls, labels, rng_after
from ..model.identity import is_same
from ..model.priors import BUILT_IN, GridPrior, Prior, grid_of
from ..policies.mappings import Policy, as_mapping
from .archive import group, grouped, read_archive, versions, write_archive
from .evidence import CountEvidence, GridEvidence, Health
from .record import Record, as_pulled, as_rewards, first_history


class Learner(ABC):
    """A learner in the user's own loop. `ThompsonSampler` documents the arguments."""

    _OPTIONS: tuple[str, ...] = ()
    """A subclass's own keyword arguments, each kept as an attribute with an underscore."""

    def __init__(
        self,
        prior: Prior,
        n_arms: int,
        budget: int,
        episode_length: int | None,
        policy: Policy = "whittle",
        method: str = "auto",
        seed: int = 0,
        *,
        history: History | None = None,
        arm_names: Sequence[Any] | None = None,
        draws: int | None = None,
        chains: int | None = None,
        warmup: int | None = None,
    ) -> None:
        self.n_arms = as_count("n_arms", n_arms)
        self.budget = as_budget(budget, self.n_arms)
        self.episode_length = as_optional_count("episode_length", episode_length)
        self._mapping = as_mapping(policy, self.n_arms, self.budget, self.episode_length)
        self._method = as_method(prior, self.n_arms, method, draws, chains, warmup)
        self._seed = as_seed(seed)

        history = first_history(history, self.n_arms, self.episode_length, arm_names)
        self._rng = rng_after(history, self._seed)
        self._record, self._labels = Record(history, self.episode_length), labels(history)
        self._evidence = (
            GridEvidence(grid_of(prior), counts_of(history), self._labels)
            if isinstance(prior, GridPrior) and self._method.name == "exact"
            else CountEvidence(self._method, counts_of(history), self._labels)
        )
        self._selection: Array | None = None
        self._fitted_at: tuple[int, int] | None = None
        self._health: list[tuple[Any, ...]] = []
        self._posterior: Posterior | None = None
        self._warns = True

    def select(self) -> Array:
        """The arms to pull in this round, ascending. The answer stands until `observe`."""
        if self._selection is None:
            self._selection = np.flatnonzero(self._choose())
        return self._selection.copy()

    def observe(self, rewards: Any, arms: Any = None) -> None:
        """End the round with one reward, 0 or 1, for each arm that `select` gave.

        If other arms were pulled, or fewer, or none, list them in `arms`; then `select` need not
        come first. An integer there is a position, as from `select`, and text is a name. A refused
        call changes nothing.
        """
        pulled = self._selection if arms is None else as_pulled(arms, self._labels, self._selection)
        if pulled is None:
            raise ValueError("observe was called out of turn: call select first, or give arms=")
        rewards = as_rewards(rewards, pulled, self._labels)
        before = Memory(*(part[pulled] for part in self._record.memory))
        self._evidence.add(pulled, encode(before, rewards))
        self._note(pulled, before)
        self._record.add(pulled, rewards)
        self._selection = self._posterior = None

    @property
    def history(self) -> History:
        """Every pull so far."""
        return self._record.history()

    @property
    def posterior(self) -> Posterior:
        """A full fit to every pull so far. Looking at it changes no choice."""
        if self._posterior is None:
            self._posterior = Posterior(self.history, self._method, self._seed)
            warn_of_problem(self._posterior)
        return self._posterior

    @property
    def diagnostics(self) -> pd.DataFrame:
        """One row per refit by a sampling method; `problem` is empty where all was well."""
        return pd.DataFrame(self._health, columns=["episode", "round", *Health._fields])

    @property
    def _options(self) -> dict[str, Any]:
        return {name: getattr(self, f"_{name}") for name in self._OPTIONS}

    @abstractmethod
    def _choose(self) -> Mask:
        """Mark the arms to pull."""

    def _note(self, arms: Array, before: Memory) -> None:  # noqa: B027
        """Take note of pulls, and of what was known of those arms before."""

    def _rounds_since_fit(self) -> float:
        """Infinite if there has been no fit in this episode."""
        if self._fitted_at is None or self._fitted_at[0] != self._record.episode:
            return np.inf
        return self._record.round - self._fitted_at[1]

    def _refit(self) -> Fit:
        now = self._record.episode, self._record.round
        fit, health = self._evidence.fit([self._seed, 1, *now])
        if health:
            self._health.append((*now, *health))
            if health.problem and self._warns:
                message = f"In episode {now[0]}, round {now[1]}: {health.problem}"
                warnings.warn(message, InferenceWarning, stacklevel=4)
        return fit

    def _mark_fitted(self) -> None:
        self._fitted_at = self._record.episode, self._record.round

    def _arrays(self) -> dict[str, Array]:
        """A subclass's own state."""
        return {}

    def _restore(self, arrays: dict[str, Array]) -> None:  # noqa: B027
        """The inverse of `_arrays`."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole state, at any point of a round, replacing `path` atomically."""
        write_archive(Path(path), "controller", *self._snapshot())

    def __reduce__(self) -> tuple[Any, ...]:
        own = self._mapping.function
        functions = cloudpickle.dumps((self._method.model.prior, own and own.given))
        return self._unpickle, (*self._snapshot(), functions)

    @classmethod
    def _unpickle(cls, header: dict[str, Any], arrays: dict[str, Array], functions: bytes) -> Self:
        prior, policy = cloudpickle.loads(functions)
        arrays = {name: np.array(values) for name, values in arrays.items()}
        return cls._rebuild(header, arrays, prior=prior, policy=policy or header["policy"])

    def _marks(self) -> dict[str, Any]:
        return {"prior": self._method.model.marks, "policy": self._mapping.marks}

    def _snapshot(self) -> tuple[dict[str, Any], dict[str, Array]]:
        history, own = self.history, self._mapping.function
        header = {
            "learner": type(self).__name__,
            "prior": self._method.model.description,
            "policy": None if self._mapping.function else self._mapping.name,
            "policy_digest": own and own.answers,
            "marks": self._marks(),
            "versions": versions(),
            "settings": {
                "n_arms": self.n_arms,
                "budget": self.budget,
                "episode_length": self.episode_length,
                "method": self._method.name,
                "seed": self._seed,
                **self._method.length._asdict(),
                **self._options,
            },
            "history": [history.shape, history.elapsed, history.arm_names],
            "generator": self._rng.bit_generator.state,
            "selection": None if self._selection is None else self._selection.tolist(),
            "fitted_at": self._fitted_at,
            "health": self._health,
        }
        arrays = grouped("pulls", history.pulls._asdict())
        arrays |= grouped("evidence", self._evidence.arrays) | grouped("learner", self._arrays())
        return header, arrays

    @classmethod
    def _rebuild(cls, header: dict[str, Any], arrays: dict[str, Array], **functions: Any) -> Self:
        history = from_pulls(Pulls(**group(arrays, "pulls")), *header["history"])
        learner = cls(**functions, **header["settings"], history=history)
        learner._rng.bit_generator.state = header["generator"]
        learner._selection = header["selection"] and np.array(header["selection"])
        learner._fitted_at = header["fitted_at"] and tuple(header["fitted_at"])
        learner._health = [tuple(row) for row in header["health"]]
        learner._evidence.arrays = group(arrays, "evidence")
        learner._restore(group(arrays, "learner"))
        return learner

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], prior: Prior | None = None, policy: Policy | None = None
    ) -> Self:
        """The learner that `save` wrote. It goes on to make the same choices.

        Code is never stored: if the `prior` or `policy` was your own function, pass it again.
        """
        header, arrays = read_archive(Path(path), "controller")
        if header["learner"] != cls.__name__:
            raise ValueError(f"{path} holds a {header['learner']}; use {header['learner']}.load")
        fields = dict(header["prior"])
        kind = fields.pop("kind")
        saved = {"prior": BUILT_IN[kind](**fields) if kind in BUILT_IN else None}
        saved["policy"] = header["policy"]
        for name, given in (("prior", prior), ("policy", policy)):
            if saved[name] is None and given is None:
                raise ValueError(f"{path} was saved with your own {name}; pass it as {name}=")
            if saved[name] is not None and given not in (None, saved[name]):
                raise ValueError(f"{path} was saved with {name} {saved[name]!r}, not {given!r}")
            saved[name] = saved[name] or given
        learner = cls._rebuild(header, arrays, **saved)
        own, marks = learner._mapping.function, header.get("marks", {})
        changed = {
            role: now
            and marks.get(role)
            and not is_same(marks[role], now, header["versions"] == versions())
            for role, now in learner._marks().items()
        }
        if (
            learner._method.model.description.get("digest") != fields.get("digest")
            or changed["prior"]
        ):
            learner._evidence.arrays = {}
            warnings.warn(
                f"The prior does not give the values it gave when {path} was saved: either it or "
                "JAX's random numbers changed. The learner goes on under the prior given now.",
                InferenceWarning,
                stacklevel=2,
            )
        if header.get("policy_digest") != (own and own.answers) or changed["policy"]:
            warnings.warn(
                f"The policy does not give the priorities it gave when {path} was saved. The "
                "learner goes on under the policy given now.",
                stacklevel=2,
            )
        return learner
