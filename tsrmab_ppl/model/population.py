"""A population of arms: each arm's traits are normal about a regression on its covariates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy.special import expit

from .arms import ERRORS, Arms, parameters, unchecked
from .arrays import Array, namespace
from .covariates import Design

LOC_SD = 1.5
"""Of the prior on a trait's mean. All scales are HalfNormal(1)."""


def highest(name: str) -> float:
    """A learned error rate stays below a half, since swapped states would fit as well."""
    return 0.5 if name in ERRORS else 1.0


def arms_from(names: tuple[str, ...], traits: Array) -> Arms:
    """From traits on the first axis. A trait is a parameter's logit, or what a pull adds to one."""
    logits = dict(zip(names, traits, strict=True))
    for name in [name.removeprefix("effect_") for name in names if "effect_" in name]:
        logits[f"active_{name}"] = logits[name] + logits.pop(f"effect_{name}")
    sigmoid = expit if namespace(traits[0]) is np else jax.nn.sigmoid
    return unchecked(**{name: sigmoid(x) * highest(name) for name, x in logits.items()})


class Population(NamedTuple):
    traits: tuple[str, ...]
    design: Design | None

    @property
    def terms(self) -> list[str]:
        return self.design.terms if self.design else []

    @property
    def shrunk_with(self) -> Array:
        """By (trait, term), the number of a slope's scale.

        A covariate has one scale for the resting chain and one for the effect of a pull, so one
        that means nothing is shrunk away.
        """
        covariate = self.design.covariate if self.design else np.empty(0, dtype=int)
        effect = np.array([trait.startswith("effect_") for trait in self.traits])
        return covariate * (1 + effect.any()) + effect[:, None]

    def require_size(self, n_arms: int) -> None:
        if self.design and len(self.design.matrix) != n_arms:
            raise ValueError(f"covariates has {len(self.design.matrix):,} rows for {n_arms:,} arms")

    def program(self, n_arms: int) -> Arms:
        self.require_size(n_arms)
        traits = []
        for name, shift in zip(self.traits, self._shifts(), strict=True):
            loc = numpyro.sample(f"{name}_loc", dist.Normal(0, LOC_SD))
            scale = numpyro.sample(f"{name}_scale", dist.HalfNormal(1))
            with numpyro.plate("arm", n_arms, dim=-1):
                # Offsets in standard units keep NUTS out of the funnel when arms are alike.
                offset = numpyro.sample(f"{name}_offset", dist.Normal(0, 1))
            traits.append(loc + shift + scale * offset)
        with numpyro.plate("arm", n_arms, dim=-1):
            found = parameters(arms_from(self.traits, traits))
            return Arms(**{name: numpyro.deterministic(name, x) for name, x in found.items()})

    def _shifts(self) -> Array:
        """What its covariates add to each arm's traits, shaped (trait, arm)."""
        if not (self.design and self.terms):
            return np.zeros(len(self.traits))
        group = self.shrunk_with
        scale = numpyro.sample("slope_scale", dist.HalfNormal(jnp.ones(group.max() + 1)).to_event())
        offset = numpyro.sample("slope_offset", dist.Normal(jnp.zeros(group.shape)).to_event())
        for name, slopes in self.slopes(scale[group] * offset).items():
            numpyro.deterministic(name, slopes)
        return (scale[group] * offset) @ self.design.matrix.T

    def slopes(self, raw: Array) -> dict[str, Array]:
        """The sites that report slopes, from those shaped (..., trait, term)."""
        if not (self.design and self.terms):
            return {}
        slopes = raw @ self.design.contrast.T
        return {f"{name}_slope": slopes[..., j, :] for j, name in enumerate(self.traits)}
