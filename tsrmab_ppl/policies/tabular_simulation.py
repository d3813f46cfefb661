"""Playing a policy on known arms."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float, Int, Shaped
from numpy.typing import ArrayLike

from ..base.arrays import blocks
from ..base.checks import as_count, as_finite, as_optional_count, as_rng, check_cells
from ..model.actions import Costs, default_names
from ..model.chains import Chains, advance, draw_states, emit, first_belief, moves_from, update
from ..model.rules import Rules
from ..model.tabular_arms import Rewards, TabularArms, as_tabular, rewards_at
from ..model.tabular_history import History
from .budget import Budget, as_budget_of
from .horizon import Horizon
from .limits import Turn, as_available, first_turn
from .relaxation import long_run_bound
from .tabular_index import as_discount
from .tabular_mappings import Known, TabularMapping, TabularPolicy, require_costs
from .value import PolicyValue

_DEFAULT_CELLS = 20_000_000
"""By default a value is simulated from about this many pairs of an arm and a round."""
_MOST_DEFAULT_EPISODES = 10_000
_CELLS_AT_ONCE = 2**16


class World(NamedTuple):
    """Some runs, all in the same round."""

    chains: Chains
    """One system for all runs, or one for each."""
    rewards: Rewards
    budget: Budget
    states: Int[np.ndarray, "run arm"]
    turn: Turn
    readings: Int[np.ndarray, "run arm"] | None = None
    belief: Float[np.ndarray, "run arm state"] | None = None
    """Under the true parameters. These two are None if the states are seen."""

    @property
    def shown(self) -> Int[np.ndarray, "run arm"]:
        return self.states if self.readings is None else self.readings

    @property
    def known(self) -> Known:
        """To a policy that knows the parameters."""
        return self.states if self.belief is None else self.belief

    def reset(self, uniform: Float[np.ndarray, "run arm"]) -> World:
        belief = np.asarray(first_belief(self.chains))
        is_hidden = self.chains.emissions is not None
        return self._replace(
            states=draw_states(belief, uniform), belief=belief if is_hidden else None
        )

    def read(self, uniform: Float[np.ndarray, "run arm"]) -> World:
        """See: what a round starts with, if the states are hidden."""
        assert self.belief is not None
        readings = np.asarray(emit(self.chains, self.states, uniform))
        belief, _ = update(self.chains, self.belief, readings)
        return self._replace(readings=readings, belief=np.asarray(belief))

    def play_round(
        self, priority: Shaped[np.ndarray, "run arm *action"], uniform: Float[np.ndarray, "run arm"]
    ) -> tuple[Int[np.ndarray, "run arm"], Float[np.ndarray, " run"], World]:
        """Choose, earn and move: the actions, the reward, and the next round."""
        actions = self.budget.choose(self.turn, priority)
        reward = np.asarray(rewards_at(self.rewards, self.states, actions)).sum(axis=1)
        states = draw_states(np.asarray(moves_from(self.chains, self.states, actions)), uniform)
        belief = None
        if self.belief is not None:
            belief = np.asarray(advance(self.chains, self.belief, actions))
        turn = self.turn.after(actions.T > 0)
        return (
            actions,
            reward,
            World(self.chains, self.rewards, self.budget, states, turn, None, belief),
        )


def tabular_rules(
    n_arms: int,
    budget: float,
    episode_length: int | None,
    cooldown: int,
    max_wait: int | None,
    costs: Costs | None = None,
) -> Rules:
    """With costs, the rules' budget is all the arms, and a `Budget` holds the money."""
    n_pulls = cast(int, budget) if costs is None else n_arms
    rules = Rules(n_arms, n_pulls, episode_length, "all", "all", cooldown, max_wait)
    as_budget_of(budget, n_arms, costs).require_enough(rules.max_wait)
    return rules


def lp_bound(arms: TabularArms, budget: float, *, horizon: int | None = None) -> float:
    """An upper bound on the long-run reward of a round, for all arms together.

    It holds for every policy that pulls `budget` arms a round, or with costs spends at most that,
    even just on average; so `budget` need not be whole. A short episode can earn more, if it starts
    in good states. With a `horizon`, the bound is on the total of so many rounds, from `initial`.
    """
    arms = as_tabular("arms", arms)
    require_costs(arms.costs, arms.n_actions)
    if arms.costs is None and not 0 <= as_finite("budget", budget) <= arms.n_arms:
        raise ValueError(f"budget must be between 0 and the {arms.n_arms} arms, not {budget}")
    if as_finite("budget", budget) < 0:
        raise ValueError(f"budget must be 0 or more, not {budget}")
    problem = arms.transitions, arms.rewards, arms.costs, budget
    if horizon is None:
        return long_run_bound(*problem)
    return Horizon(*problem).bound(arms.initial, as_count("horizon", horizon))


class _Simulator:
    def __init__(
        self,
        arms: TabularArms,
        policy: TabularPolicy,
        budget: float,
        rules: Rules,
        discount: float,
        available: object,
    ) -> None:
        self._arms = arms
        self._rules = rules
        self._available = as_available(available, range(arms.n_arms), rules.episode_length)
        self._mapping = TabularMapping(
            policy, arms.rewards, budget, discount, arms.costs, rules.episode_length
        )
        self._plans = self._mapping.plan_known(arms)

    def play(
        self, episodes: int, rng: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """In each round: readings and actions by (episode, arm), and each episode's reward."""
        arms = self._arms
        shape = episodes, arms.n_arms
        turn = first_turn(self._rules, self._available, episodes)
        budget = self._mapping.spending
        world = World(self._plans.chains, arms.rewards, budget, np.zeros(shape, dtype=int), turn)
        world = world.reset(rng.random(shape))
        for round_ in range(self._rules.episode_length or 0):
            lots, uniform = rng.random((2, *shape))
            if arms.emissions is not None:
                world = world.read(rng.random(shape))
            shown = world.shown
            priority = self._mapping.priority(self._plans, world.known, lots, round_)
            pulled, reward, world = world.play_round(priority, uniform)
            yield shown, pulled, reward


def simulate(
    arms: TabularArms,
    policy: TabularPolicy,
    budget: float,
    episode_length: int | None,
    episodes: int = 1,
    seed: int = 0,
    *,
    discount: float = 1.0,
    available: ArrayLike | None = None,
    cooldown: int = 0,
    max_wait: int | None = None,
) -> History:
    """The states and pulls under a policy that knows `arms`; with emissions, the readings.

    Args:
        policy: "whittle", "lp-priority", "id", "myopic", "random", "lagrangian", "lp-update", or a
            function `(arms, states) -> priorities`. The `budget` arms of highest priority are
            pulled. If the arms have costs, it returns a gain by (arm, action).
            If states are hidden, the priority is averaged, and a function gets the beliefs.
        episode_length: None for one unbroken run of `episodes` rounds.
        discount: That of the Whittle index, or of the Lagrangian policy's values.
        available, cooldown, max_wait: As for two-state arms.
    """
    arms = as_tabular("arms", arms)
    episodes = as_count("episodes", episodes)
    if episode_length is None:
        episode_length, episodes = episodes, 1
    rules = tabular_rules(arms.n_arms, budget, episode_length, cooldown, max_wait, arms.costs)
    check_cells("the history", episodes, episode_length, arms.n_arms)
    rounds = _Simulator(arms, policy, budget, rules, discount, available).play(
        episodes, as_rng(seed)
    )
    states, pulled, _ = (np.stack(by_round, axis=1) for by_round in zip(*rounds, strict=True))
    names = None if arms.n_actions == 2 else default_names(arms.n_actions)
    return History(states, pulled, action_names=names)


def policy_value(
    arms: TabularArms,
    policy: TabularPolicy,
    budget: float,
    episode_length: int,
    *,
    episodes: int | None = None,
    seed: int = 0,
    discount: float = 1.0,
    available: ArrayLike | None = None,
    cooldown: int = 0,
    max_wait: int | None = None,
    index_discount: float | None = None,
) -> PolicyValue:
    """The expected total reward of an episode, by simulation: `.value` and its `.se`.

    `episodes` is 10,000 by default, or down to 2 for large systems. The rest is as for `simulate`.
    The total is never discounted. `index_discount` is that of the Whittle index by which arms are
    ranked; `discount` is an older name for it, which warns.
    """
    if index_discount is not None and discount != 1:
        raise ValueError("discount is an older name for index_discount; give only the new one")
    if as_discount(discount) != 1 and policy in ("whittle", "lagrangian"):
        warnings.warn(
            "discount changes only the Whittle index by which arms are ranked: the value is the "
            "total reward, not discounted. Write index_discount= to say so.",
            stacklevel=2,
        )
    discount = discount if index_discount is None else index_discount
    arms = as_tabular("arms", arms)
    rounds = as_count("episode_length", episode_length)
    rules = tabular_rules(arms.n_arms, budget, rounds, cooldown, max_wait, arms.costs)
    affordable = int(np.clip(_DEFAULT_CELLS // (rounds * arms.n_arms), 2, _MOST_DEFAULT_EPISODES))
    totals = np.zeros(as_optional_count("episodes", episodes, least=2) or affordable)
    simulator = _Simulator(arms, policy, budget, rules, discount, available)
    rng = as_rng(seed)
    for block in blocks(len(totals), _CELLS_AT_ONCE // arms.n_arms):
        for _, _, reward in simulator.play(block.stop - block.start, rng):
            totals[block] += reward
    return PolicyValue(float(totals.mean()), float(totals.std(ddof=1) / np.sqrt(len(totals))))
