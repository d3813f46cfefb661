"""A user's own policy: a JAX function from one system and its beliefs to priorities."""

import hashlib
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..model.arms import Arms, filled
from ..model.arrays import Floats, bucket, float64, namespace, pad
from ..model.identity import Marks, Traced, source_digest
from ..model.snapshot import snapshot_of


class OwnPolicy:
    """The function as it was when given. It always sees every parameter filled in."""

    def __init__(
        self, function: Callable[[Arms, Floats], Floats], n_arms: int, noisy: bool = False
    ) -> None:
        self.given, self._n_arms, self._noisy = function, n_arms, noisy
        self.name = getattr(function, "__name__", "function")
        half = np.full(n_arms, 0.5)
        try:
            self.traced = Traced(
                lambda *x: jnp.asarray(function(*x), dtype=float),
                filled(Arms(half, half), noisy),
                half,
            )
        except TypeError as error:
            raise ValueError(
                f"policy {self.name} must be a function (arms, belief) -> priorities written "
                f"with jax.numpy: {str(error).splitlines()[0]}"
            ) from error
        if self.traced.shape.shape != (n_arms,):
            raise ValueError(
                f"policy {self.name} must return one priority per arm, shape ({n_arms},), "
                f"not {self.traced.shape.shape}"
            )
        self.marks: Marks | None = {
            "program": self.traced.digest,
            "source": source_digest(function),
        }
        self._snapshot = snapshot_of(function, self.marks)

    def __reduce__(self) -> tuple[Any, ...]:
        freeze = partial(OwnPolicy, n_arms=self._n_arms, noisy=self._noisy)
        return self._snapshot.rebuild, (freeze, self.given, "policy")

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, OwnPolicy) and self.traced == other.traced

    def __hash__(self) -> int:
        return hash(self.traced)

    def __call__(self, arms: Arms, belief: Floats) -> Floats:
        """Priorities for any batch. NumPy input is padded, so as to compile for few shapes."""
        shape, xp = np.broadcast_shapes(arms.p01.shape, belief.shape), namespace(belief)
        rows = jax.tree.map(
            lambda x: xp.broadcast_to(x, shape).reshape(-1, shape[-1]),
            (filled(arms, self._noisy), belief),
        )
        if xp is jnp:
            return _by_row(self.traced, *rows).reshape(shape)
        size = len(rows[1])
        with float64():
            rows = jax.tree.map(partial(pad, size=bucket(size, factor=4)), rows)
            priority = np.asarray(_by_row(self.traced, *rows))[:size]
        check_priorities(priority)
        return priority.reshape(shape)

    @cached_property
    def answers(self) -> str:
        """The digest of some priorities, which is all that the first saved files hold of it."""
        *chains, good = np.random.default_rng(0).random((6, 16, self._n_arms))
        answers = self(Arms(*chains), good).astype(np.float32)
        return hashlib.sha256(answers.tobytes()).hexdigest()[:16]


@partial(jax.jit, static_argnums=0)
def _by_row(function: Traced, arms: Arms, belief: Floats) -> Floats:
    return jax.vmap(function)(arms, belief)


def check_priorities(priority: Floats) -> None:
    if np.isnan(priority).any():
        raise ValueError("the policy function returned NaN as a priority")
