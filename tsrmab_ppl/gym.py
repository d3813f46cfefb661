"""A restless bandit as a Gymnasium environment. It needs the extra `tsrmab-ppl[gymnasium]`."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike

from .base.checks import as_choice, as_count, as_numbers, as_probabilities, some
from .model.arms import (
    Arms,
    Parameters,
    as_system,
    chains_of,
    initial_belief,
)
from .model.chains import NO_READING, Belief, draw_states, first_belief, moves_from, readings_from
from .model.family import TWO_STATES, Family, ManyStates
from .model.history import StateSet, no_history
from .model.program import Prior
from .model.tabular_arms import TabularArms, as_tabular, chains_of_tabular, rewards_at, with_rewards
from .policies.budget import Budget, as_budget_of
from .policies.knapsack import allocate
from .policies.limits import Turn, as_available, first_turn
from .policies.tabular_mappings import require_costs
from .policies.tabular_simulation import tabular_rules
from .priors.builtin import is_tabular
from .priors.checked import CheckedPrior
from .studies.domains import benchmark_arms
from .studies.regret.runs import as_true_prior

try:
    import gymnasium
    from gymnasium import spaces
    from gymnasium.vector.utils import batch_space
except ImportError as error:
    raise ImportError(
        "tsrmab_ppl.gym needs Gymnasium; install it with: pip install 'tsrmab-ppl[gymnasium]'"
    ) from error

__all__ = ["ENVIRONMENT_ID", "RestlessEnv"]

NOT_READ = 2
"""The observation of a two-state arm that was not pulled in the last round."""


ENVIRONMENT_ID = "tsrmab_ppl/Restless-v0"

_BARRED, _FORCED, _FREE = 0, 1, 2
"""As Gymnasium's masks of `MultiBinary` have them."""


class _Pulls(spaces.MultiBinary):
    """Masks of at most `budget` arms, along the last axis. A sample pulls as many as it may."""

    def __init__(self, shape: int | tuple[int, ...], budget: int) -> None:
        super().__init__(shape)
        self.budget = budget

    def sample(
        self, mask: np.ndarray | None = None, probability: np.ndarray | None = None
    ) -> np.ndarray:
        """A `mask` has 0 to bar an arm, 1 to force it and 2 to leave it to chance. With
        `probability`, each arm asks for a pull by lot, and a random few are refused if need be."""
        lots = self.np_random.random(self.shape)
        if probability is not None:
            if mask is not None:
                raise ValueError("give a mask or probabilities, not both")
            chances = np.broadcast_to(as_probabilities("probability", probability), self.shape)
            mask = np.where(self.np_random.random(self.shape) < chances, _FREE, _BARRED)
        marks = np.full(self.shape, _FREE) if mask is None else as_numbers("mask", mask)
        if marks.shape != self.shape or not np.isin(marks, (_BARRED, _FORCED, _FREE)).all():
            raise ValueError(f"mask must have shape {self.shape}, and hold only 0, 1 and 2")
        if ((marks == _FORCED).sum(axis=-1) > self.budget).any():
            raise ValueError(f"mask forces more arms than the budget of {self.budget}")
        priority = np.select([marks == _FORCED, marks == _BARRED], [2, -1], lots)
        place = (-priority).argsort(axis=-1).argsort(axis=-1)
        return ((place < self.budget) & (marks != _BARRED)).astype(np.int8)

    def contains(self, x: object) -> bool:
        if not super().contains(x):
            return False
        return bool(np.all(np.count_nonzero(np.asarray(x), axis=-1) <= self.budget))


@batch_space.register(_Pulls)
def _batch_of_pulls(space: _Pulls, n: int = 1) -> _Pulls:
    """Without this, a vector of environments would sample actions that break the budget."""
    batch = _Pulls((n, *space.shape), space.budget)
    batch.seed(int(copy.deepcopy(space.np_random).integers(2**31)))
    return batch


class _Actions(spaces.MultiDiscrete):
    """An action for each arm, within a budget."""

    def __init__(self, budget: Budget, runs: tuple[int, ...] = ()) -> None:
        assert budget.costs is not None
        n_arms, n_actions = budget.costs.shape
        super().__init__(np.full((*runs, n_arms), n_actions))
        self.budget = budget

    def sample(self, mask: Any = None, probability: Any = None) -> np.ndarray:  # noqa: ANN401
        """Random actions for random arms. A `mask` is as for pulls, and says who gets any."""
        if probability is not None:
            raise ValueError("this space samples within the budget, so it takes no probabilities")
        assert self.budget.costs is not None
        gains = self.budget.at_random(self.np_random.random(self.shape).reshape(-1, self.shape[-1]))
        if mask is not None:
            marks = as_numbers("mask", mask).reshape(gains.shape[:2])
            gains[marks == _BARRED, 1:] = gains[marks == _FORCED, 0] = -np.inf
        return allocate(gains, self.budget.costs, self.budget.total).reshape(self.shape)

    def contains(self, x: object) -> bool:
        return super().contains(x) and self.budget.allows(np.asarray(x))


@batch_space.register(_Actions)
def _batch_of_actions(space: _Actions, n: int = 1) -> _Actions:
    batch = _Actions(space.budget, (n, *space.shape[:-1]))
    batch.seed(int(copy.deepcopy(space.np_random).integers(2**31)))
    return batch


class RestlessEnv(gymnasium.Env[np.ndarray, np.ndarray]):
    """An action chooses at most `budget` arms to pull. An episode ends by truncation.

    Args:
        arms: Two-state `Arms`, `tabular.Arms` or a name for `tabular.benchmark_arms`; or a prior,
            from which each reset draws new arms.
        episode_length: The rounds in an episode, or None for no end.
        earn: For two-state arms, "pulled" (the default) or "all". Tabular arms have their rewards.
        see: With "all", the observation is each arm's reading for the coming round; tabular arms
            are always read so. With "pulled", the default for two-state arms, it is the last
            round's reading of each pulled arm, and 2 for the others.
        action: "mask", of the arms to pull; or "scores", one for each arm, of which the highest
            are pulled. Any scores keep to the budget and the limits, so they suit any agent.
            If the arms have costs, these are each arm's action, and gains by (arm, action).
        n_arms: For a name or a prior.
        rewards, costs: For a tabular prior, as for `tabular.Arms`.
        available, cooldown, max_wait: As for `simulate`. `info["action_mask"]` then says who may
            and who must be pulled, in the form that `action_space.sample` takes for masks.
        render_mode: "ansi" for text.

    For two-state arms, `info["belief"]` is P(good) in the coming round under the true parameters.
    For tabular arms with emissions, it is the distribution of each arm's hidden state.

    Attributes:
        arms: Those of the present episode.
    """

    metadata: dict[str, Any] = {"render_modes": ["ansi"], "render_fps": 4}  # noqa: RUF012  # As in `Env`.

    def __init__(
        self,
        arms: Arms | TabularArms | Prior | str,
        budget: float,
        episode_length: int | None,
        *,
        earn: str | None = None,
        see: str | None = None,
        action: str = "mask",
        n_arms: int | None = None,
        rewards: ArrayLike | None = None,
        available: ArrayLike | None = None,
        cooldown: int = 0,
        max_wait: int | None = None,
        render_mode: str | None = None,
        costs: ArrayLike | None = None,
    ) -> None:
        self.render_mode = render_mode and as_choice("render_mode", render_mode, ["ansi"])
        self._new_arms = _source_of_arms(arms, n_arms, rewards, costs)
        first = self._new_arms(np.random.default_rng(0))
        if isinstance(first, TabularArms):
            if earn is not None or see not in (None, "all"):
                raise ValueError(
                    "tabular arms earn by their own rewards and are all seen, so they take no "
                    "earn, and no see but 'all'"
                )
            earn = see = "all"
        checked_costs = first.costs if isinstance(first, TabularArms) else None
        require_costs(checked_costs, first.n_actions)
        rules = tabular_rules(
            first.n_arms, budget, episode_length, cooldown, max_wait, checked_costs
        )
        self._rules = replace(rules, earn=earn or "pulled", see=see or "pulled")
        self._budget = as_budget_of(budget, first.n_arms, checked_costs)
        self._available = as_available(available, range(first.n_arms), episode_length)
        self._take(first)

        self._sees_all = self._rules.see == "all"
        n_values = self._chains.n_readings if self._sees_all else NOT_READ + 1
        self.observation_space = spaces.MultiDiscrete(np.full(first.n_arms, n_values))
        self._takes_scores = as_choice("action", action, ("mask", "scores")) == "scores"
        if self._takes_scores:
            shape = (first.n_arms,) if checked_costs is None else checked_costs.shape
            self.action_space = spaces.Box(-1, 1, shape)
        elif checked_costs is None:
            self.action_space = _Pulls(first.n_arms, self._rules.budget)
        else:
            self.action_space = _Actions(self._budget)
        self._turn: Turn | None = None

    def _take(self, arms: Arms | TabularArms) -> None:
        self.arms = arms
        self._parameters: Parameters
        self._family: Family
        if isinstance(arms, TabularArms):
            self._family, self._rewards = ManyStates(), arms.rewards
            self._parameters = self._chains = chains_of_tabular(arms)
        else:
            at_rest = [0, 1] if self._rules.earn == "all" else [0, 0]
            self._family, self._rewards = (
                TWO_STATES,
                np.tile([at_rest, [0.0, 1.0]], (arms.n_arms, 1, 1)),
            )
            self._parameters, self._chains = arms, chains_of(arms)
        self._has_beliefs = isinstance(arms, Arms) or arms.emissions is not None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        if options:
            raise ValueError(f"reset takes no options, but was given {some(list(options))}")
        super().reset(seed=seed)
        if (arms := self._new_arms(self.np_random)) is not self.arms:
            self._take(arms)
        self._turn = first_turn(self._rules, self._available, runs=1)
        self._pulled = np.zeros(arms.n_arms, dtype=int)
        start = first_belief(self._chains)
        self._belief = initial_belief(arms) if isinstance(arms, Arms) else start
        self._enter(start)
        return self._observe(self._turn, np.full(arms.n_arms, NO_READING))

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if self._turn is None or self._turn.time == self._rules.episode_length:
            raise gymnasium.error.ResetNeeded("call reset to start an episode")
        self._pulled = pulled = self._pulls_for(action, self._turn)
        paid_for = self._readings if self._rules.earn == "pulled" else self._states
        reward = float(rewards_at(self._rewards, paid_for, pulled).sum())

        from_pulls = np.where(pulled, self._readings, NO_READING)
        if self._has_beliefs:
            if not self._sees_all:
                self._belief, _ = self._family.update(self._parameters, self._belief, from_pulls)
            self._belief = self._family.advance(self._parameters, self._belief, pulled)
        self._enter(moves_from(self._chains, self._states, pulled))
        self._turn = self._turn.after(pulled[:, None] > 0)
        observation, info = self._observe(self._turn, from_pulls)
        return observation, reward, False, bool(self._turn.time == self._rules.episode_length), info

    def _pulls_for(self, action: np.ndarray, turn: Turn) -> Int[np.ndarray, " arm"]:
        numbers, n_arms = as_numbers("action", action), self._rules.n_arms
        if self._takes_scores:
            if numbers.shape != self.action_space.shape or not np.isfinite(numbers).all():
                raise ValueError(f"action must be finite scores, shaped {self.action_space.shape}")
            scores = numbers if numbers.ndim == 1 else numbers - numbers[:, :1]
            return self._budget.choose(turn, scores[None])[0]
        is_valid = numbers.shape == (n_arms,) and np.isin(numbers, range(self.arms.n_actions)).all()
        if not (is_valid and self._budget.allows(actions := numbers.astype(int))):
            wanted = (
                f"a 0 or 1 for each of the {n_arms} arms, with at most {self._budget.total} ones"
            )
            if self._budget.costs is not None:
                wanted = f"a number for each arm, at a cost of {self._budget.total:g} at most"
            raise ValueError(f"action must be {wanted}; not {action!r}")
        if turn.restricts and (broken := turn.broken_by(actions[:, None] > 0)):
            raise ValueError(f"the action breaks a limit: {broken}. See info['action_mask']")
        return actions

    def _enter(self, probabilities: Belief) -> None:
        """Draw the states of the coming round, and what each would read."""
        uniform = self.np_random.random(self._rules.n_arms)
        self._states = draw_states(np.asarray(probabilities), uniform)
        self._readings = np.asarray(readings_from(self._chains, self._states, self.np_random))
        if self._has_beliefs and self._sees_all:
            self._belief, _ = self._family.update(self._parameters, self._belief, self._readings)

    def _observe(self, turn: Turn, from_pulls: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
        info = {"belief": np.array(self._belief)} if self._has_beliefs else {}
        if turn.restricts:
            like = np.zeros((self._rules.n_arms, 1))
            own = turn.of_arms(like[:, 0] == 0, self._budget.n_served(self._budget.shares[0]))
            marks = np.select([~own.free(like), own.due(like)], [_BARRED, _FORCED], _FREE)
            info["action_mask"] = marks[:, 0].astype(np.int8)
        if self._sees_all:
            return self._readings.copy(), info
        return np.where(from_pulls == NO_READING, NOT_READ, from_pulls), info

    def render(self) -> Any:  # noqa: ANN401  # Gymnasium leaves the type of a frame open.
        """The true states, with as many stars as the number of each arm's last action."""
        if self.render_mode is None or self._turn is None:
            return None
        cells = (f"{s}{'*' * p}" for s, p in zip(self._states, self._pulled, strict=True))
        return f"round {self._turn.time}: {' '.join(cells)}"


def _source_of_arms(
    arms: Arms | TabularArms | Prior | str,
    n_arms: int | None,
    rewards: ArrayLike | None,
    costs: ArrayLike | None,
) -> Callable[[np.random.Generator], Arms | TabularArms]:
    if costs is not None and rewards is None:
        raise ValueError(
            "costs are for a tabular prior, with rewards=; tabular.Arms have their own"
        )
    if callable(arms):
        if is_tabular(arms) and rewards is None:
            raise ValueError("a tabular prior needs rewards=")
        state_set = None if rewards is None else StateSet()
        return partial(
            _drawn_arms,
            as_true_prior(arms, no_history(as_count("n_arms", n_arms), state_set=state_set)),
            rewards,
            costs,
        )
    if rewards is not None:
        raise ValueError("rewards are for a tabular prior; these arms have their own")
    if isinstance(arms, str):
        arms = benchmark_arms(arms, as_count("n_arms", n_arms))
    fixed = as_tabular("arms", arms) if isinstance(arms, TabularArms) else as_system("arms", arms)
    if n_arms not in (None, fixed.n_arms):
        raise ValueError(f"n_arms is {n_arms}, but there are {fixed.n_arms} arms")
    return partial(_fixed_arms, fixed)


def _drawn_arms(
    prior: CheckedPrior,
    rewards: ArrayLike | None,
    costs: ArrayLike | None,
    rng: np.random.Generator,
) -> Arms | TabularArms:
    drawn = prior.sample(1, rng)[0]
    return drawn if rewards is None else with_rewards(drawn, rewards, costs)


def _fixed_arms(arms: Arms | TabularArms, rng: np.random.Generator) -> Arms | TabularArms:
    return arms


def _registered(
    arms: Arms | TabularArms | Prior | str = "circulant",
    budget: int = 2,
    episode_length: int | None = 100,
    **options: Any,  # noqa: ANN401  # They are passed on, and have types of their own.
) -> RestlessEnv:
    """What `gymnasium.make` gives: by default, ten circulant arms."""
    if isinstance(arms, str):
        options.setdefault("n_arms", 10)
    return RestlessEnv(arms, budget, episode_length, **options)


_registered.metadata = RestlessEnv.metadata  # type: ignore[attr-defined]
if ENVIRONMENT_ID not in gymnasium.registry:
    gymnasium.register(ENVIRONMENT_ID, f"{__name__}:_registered")
