"""Policy mappings: from a system's parameters to a plan that chooses pulls."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from ..model.arms import Arms, active_chain, apply, filled, long_run, start
from ..model.arrays import Floats, Mask, bucket, float64, pad
from ..model.belief import Memory, belief, every_memory
from .optimal import OptimalPlan, check_size
from .ranking import settle, top
from .whittle import whittle

Index: TypeAlias = Callable[[Arms, Floats], Floats]
Plan: TypeAlias = Callable[[int, Memory], Mask]
"""`plan(round, memory)` marks the arms to pull."""

_MOST_TABULATED = 20_000


def best_fixed(arms: Arms, belief: Floats) -> Floats:
    """The long-run reward of pulling an arm in every round."""
    return long_run(*active_chain(arms), start(arms)) + 0 * belief


def myopic(arms: Arms, belief: Floats) -> Floats:
    """The expected reward of pulling an arm now."""
    return belief


@dataclass(frozen=True)
class Mapping:
    """A checked policy mapping."""

    name: str
    index: Index | None
    """Priorities for any batch of NumPy input. The optimal policy has none."""
    function: Index | None = None
    """A user's own JAX function, which sees one whole system at a time."""

    def plan(self, arms: Arms, budget: int, episode_length: int | None, rounds: int) -> Plan:
        """The policy for `arms`, prepared for about `rounds` uses."""
        index = self.index
        if index is None:
            assert episode_length is not None
            return OptimalPlan(arms, budget, episode_length)
        horizon = episode_length or np.inf
        if self.function or horizon * arms.n_arms > _MOST_TABULATED or rounds < 8:
            return lambda _, memory: top(settle(index(arms, belief(arms, memory))), budget)
        table = settle(index(arms, belief(arms, every_memory(int(horizon)))))
        each = np.arange(arms.n_arms)
        return lambda _, memory: top(table[memory.last, memory.rest, each], budget)

    def ranking(self, purpose: str) -> Index:
        """The index, for a purpose that needs one."""
        if self.index is None:
            raise ValueError(
                f"{purpose} ranks arms by an index, and policy 'optimal' has none; use 'whittle'"
            )
        return self.index


Policy: TypeAlias = str | Index | Mapping

POLICIES: dict[str, Index | None] = {
    "best-fixed": best_fixed,
    "myopic": myopic,
    "whittle": whittle,
    "optimal": None,
}


def as_mapping(policy: Any, n_arms: int, budget: int, episode_length: int | None) -> Mapping:
    """Check a `policy` argument for a system of this size."""
    if isinstance(policy, Mapping):
        return policy
    if callable(policy):
        mapping = Mapping(getattr(policy, "__name__", "function"), _batched(policy), policy)
        probe = np.full(n_arms, 0.5)
        try:
            with float64():
                shape = jax.eval_shape(for_jax(policy), Arms(probe, probe), probe)
        except TypeError as error:
            raise ValueError(
                f"policy {mapping.name} must be a function (arms, belief) -> priorities written "
                f"with jax.numpy: {str(error).splitlines()[0]}"
            ) from error
        if shape.shape != (n_arms,):
            raise ValueError(
                f"policy {mapping.name} must return one priority per arm, shape ({n_arms},), "
                f"not {shape.shape}"
            )
        return mapping
    if not isinstance(policy, str) or policy not in POLICIES:
        raise ValueError(
            f"policy must be one of {', '.join(POLICIES)}, or a function (arms, belief) -> "
            f"priorities, not {policy!r}"
        )
    if policy == "optimal":
        check_size(n_arms, budget, episode_length)
    return Mapping(policy, POLICIES[policy])


def digest_of(mapping: Mapping, n_arms: int) -> str | None:
    """A user's function is recognised by its answers to fixed questions."""
    if mapping.function is None or mapping.index is None:
        return None
    *chains, good = np.random.default_rng(0).random((6, 16, n_arms))
    answers = mapping.index(Arms(*chains), good).astype(np.float32)
    return hashlib.sha256(answers.tobytes()).hexdigest()[:16]


def describe_mapping(mapping: Mapping, n_arms: int) -> str:
    digest = digest_of(mapping, n_arms)
    return f"{mapping.name} ({digest})" if digest else mapping.name


def for_jax(function: Index) -> Index:
    """A user's policy as it is always called: with every parameter filled in."""

    def index(arms: Arms, belief: Floats) -> Floats:
        return jnp.asarray(function(filled(arms), belief), dtype=float)

    return index


def _batched(function: Index) -> Index:
    """Run a user's JAX function over any batch of NumPy input, compiling for few shapes."""
    compiled = jax.jit(jax.vmap(for_jax(function)))

    def index(arms: Arms, belief: Floats) -> Floats:
        shape = np.broadcast_shapes(arms.p01.shape, belief.shape)
        size = int(np.prod(shape[:-1]))

        def rows(values: Floats) -> Floats:
            flat = np.broadcast_to(values, shape).reshape(size, -1)
            return pad(flat, bucket(size, factor=4))

        with float64():
            priority = np.asarray(compiled(apply(rows, arms), rows(belief)))[:size]
        check_priorities(priority)
        return priority.reshape(shape)

    return index


def check_priorities(priority: Floats) -> None:
    if np.isnan(priority).any():
        raise ValueError("the policy function returned NaN as a priority")
