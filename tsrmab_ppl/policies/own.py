"""A user's own policy: a JAX function from one system and its beliefs to priorities."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base.arrays import Floats, bucket, float64, namespace, pad
from ..base.fingerprints import Fingerprints, Frozen, fingerprints_of, probes, summary_of_values
from ..base.snapshots import snapshot_of
from ..model.arms import Arms, with_defaults

_PROBED_SYSTEMS = 256
"""Part of the recipe of saved fingerprints, so it must not change."""


class OwnPolicy:
    """The function as it was when given. It always sees every parameter filled in."""

    def __init__(
        self, function: Callable[[Arms, Floats], Floats], n_arms: int, noisy: bool = False
    ) -> None:
        self.name = getattr(function, "__name__", "function")
        self._function = function
        self._n_arms = n_arms
        self._noisy = noisy
        self._frozen = self._freeze()
        digests = fingerprints_of(function, self._frozen.digest)
        self.digests: Fingerprints | None = digests
        self._snapshot = snapshot_of(function, digests)

    @cached_property
    def fingerprints(self) -> Fingerprints:
        assert self.digests
        *chains, belief = probes(6, _PROBED_SYSTEMS, self._n_arms)
        return self.digests | {"values": summary_of_values(self(Arms(*chains), belief))}

    def _freeze(self) -> Frozen:
        def priorities(arms: Arms, belief: Floats) -> jax.Array:
            return jnp.asarray(self._function(arms, belief), dtype=float)

        halves = np.full(self._n_arms, 0.5)
        try:
            frozen = Frozen(priorities, with_defaults(Arms(halves, halves), self._noisy), halves)
        except TypeError as error:
            raise ValueError(
                f"policy {self.name} must be a function (arms, belief) -> priorities written "
                f"with jax.numpy: {str(error).splitlines()[0]}"
            ) from error
        if frozen.shape.shape != (self._n_arms,):
            raise ValueError(
                f"policy {self.name} must return one priority per arm, shape ({self._n_arms},), "
                f"not {frozen.shape.shape}"
            )
        return frozen

    def __reduce__(self) -> tuple[Any, ...]:
        freeze = partial(OwnPolicy, n_arms=self._n_arms, noisy=self._noisy)
        return self._snapshot.rebuild, (freeze, self._function, "policy")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, OwnPolicy) and self._frozen == other._frozen

    def __hash__(self) -> int:
        return hash(self._frozen)

    def __call__(self, arms: Arms, belief: Floats) -> Floats:
        """Priorities for any batch. NumPy input is padded, so as to compile for few shapes."""
        xp = namespace(belief)
        shape = np.broadcast_shapes(arms.p01.shape, belief.shape)
        rows = jax.tree.map(
            lambda values: xp.broadcast_to(values, shape).reshape(-1, shape[-1]),
            (with_defaults(arms, self._noisy), belief),
        )
        if xp is jnp:
            return _by_row(self._frozen, *rows).reshape(shape)
        n_rows = math.prod(shape[:-1])
        with float64():
            rows = jax.tree.map(partial(pad, size=bucket(n_rows, factor=4)), rows)
            priority = np.asarray(_by_row(self._frozen, *rows))[:n_rows]
        check_priorities(priority)
        return priority.reshape(shape)

    @cached_property
    def answers(self) -> str:
        """A digest of some priorities.

        It is all that the first saved files hold of a policy, so its recipe must not change.
        """
        *chains, belief = np.random.default_rng(0).random((6, 16, self._n_arms))
        priorities = self(Arms(*chains), belief).astype(np.float32)
        return hashlib.sha256(priorities.tobytes()).hexdigest()[:16]


@partial(jax.jit, static_argnums=0)
def _by_row(function: Frozen, arms: Arms, belief: Floats) -> Floats:
    return jax.vmap(function)(arms, belief)


def check_priorities(priority: Floats) -> None:
    if np.isnan(priority).any():
        raise ValueError("the policy function returned NaN as a priority")
