"""Arms from a learned population: a random-effects regression on the logit scale.

A *trait* is the logit of one of an arm's parameters, or what a pull adds to one. For trait j of
arm k, with covariates x_k:

    trait[j, k] ~ Normal(loc[j] + slope[j] . x_k, scale[j])
    loc[j]      ~ Normal(0, 1.5)
    scale[j]    ~ HalfNormal(1)
    slope[j, t] ~ Normal(0, slope_scale[the covariate of term t])
    slope_scale ~ HalfNormal(1)
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Float, Int
from scipy.special import expit, logit

from ..base.arrays import Array, namespace
from ..base.checks import some
from ..model.arms import Arms, parameters, unchecked
from ..model.history import History, arm_labels, arms_that_left
from ..model.program import for_arms
from .covariates import (
    Design,
    as_covariates,
    design_of,
    rows_for_arms,
    suspect_codes,
    terms_that_mark,
)
from .options import Displayed, EqualByContent, learned_parameters, upper_limit

LOC_SD = 1.5
"""On the logit scale this is near to a flat prior on a probability."""


@dataclass(frozen=True, eq=False, repr=False)
class HierarchicalPrior(EqualByContent, Displayed):
    """Arms come from a population that is learned, so those with little data borrow from the rest.

    Each parameter's logit is Normal(`<name>_loc`, `<name>_scale`) across arms, with
    loc ~ Normal(0, 1.5) and scale ~ HalfNormal(1).

    Attributes:
        noisy: Learn the error rates of readings. Their traits are the logits of twice the rates.
        covariates: A DataFrame with a row per arm, of numbers or categories. Rows are matched to
            the arms by their names, in the index or in a column, or else by position if the index
            is 0, 1, 2, ... They shift each arm's means by `<name>_slope`. With covariates, even
            with no columns, a pull adds `effect_p01` and `effect_p11` to the arm's own logits, and
            those are pooled in place of the active chain.
    """

    action_dependent: bool = False
    learn_initial: bool = False
    _: KW_ONLY
    noisy: bool = False
    covariates: pd.DataFrame | None = None

    def __post_init__(self) -> None:
        if self.covariates is None:
            return
        vars(self).update(covariates=as_covariates(self.covariates))
        design = self.population.design
        assert design
        for name, suspects in suspect_codes(self.covariates).items():
            warnings.warn(
                f"Covariate {name!r} has {some([repr(code) for code in suspects])} among its "
                "numbers. If that means unknown, make it NaN; for a roster, give "
                f"--missing={suspects[0]}.",
                stacklevel=3,
            )
        for name, why in design.left_out.items():
            warnings.warn(f"Covariate {name!r} {why}, so it is left out.", stacklevel=3)

    @cached_property
    def population(self) -> Population:
        names = learned_parameters(self)
        if self.covariates is None:
            return Population(names, None)
        traits = tuple(name.replace("active_", "effect_") for name in names)
        return Population(traits, design_of(self.covariates))

    def __call__(self, n_arms: int) -> Arms:
        return self.population.program(n_arms)


class Population(NamedTuple):
    """The model at the top of this module, for some traits and covariates."""

    traits: tuple[str, ...]
    design: Design | None

    def program(self, n_arms: int) -> Arms:
        self.require_size(n_arms)
        traits = []
        for name, shift in zip(self.traits, self._sample_shifts(), strict=True):
            loc = numpyro.sample(f"{name}_loc", dist.Normal(0, LOC_SD))
            scale = numpyro.sample(f"{name}_scale", dist.HalfNormal(1))
            with numpyro.plate("arm", n_arms, dim=-1):
                # The non-centred form keeps NUTS out of the funnel when arms are alike.
                offset = numpyro.sample(f"{name}_offset", dist.Normal(0, 1))
            traits.append(loc + shift + scale * offset)
        with numpyro.plate("arm", n_arms, dim=-1):
            values = parameters(arms_from_traits(self.traits, traits))
            return Arms(**{name: numpyro.deterministic(name, x) for name, x in values.items()})

    def _sample_shifts(self) -> Float[Array, "trait ..."]:
        """What its covariates add to each arm's traits."""
        if not (self.design and self.terms):
            return np.zeros(len(self.traits))
        group = self.slope_groups
        scale = numpyro.sample("slope_scale", dist.HalfNormal(jnp.ones(group.max() + 1)).to_event())
        offset = numpyro.sample("slope_offset", dist.Normal(jnp.zeros(group.shape)).to_event())
        for name, slopes in self.reported_slopes(scale[group] * offset).items():
            numpyro.deterministic(name, slopes)
        return (scale[group] * offset) @ self.design.matrix.T

    @property
    def terms(self) -> list[str]:
        return self.design.terms if self.design else []

    @property
    def slope_groups(self) -> Int[np.ndarray, "trait term"]:
        """The number of each slope's scale.

        A covariate has one scale for the resting chain and one for the effect of a pull, so one
        that means nothing is shrunk away.
        """
        covariate = self.design.covariate if self.design else np.empty(0, dtype=int)
        is_effect = np.array([trait.startswith("effect_") for trait in self.traits])
        scales_per_covariate = 2 if is_effect.any() else 1
        return covariate * scales_per_covariate + is_effect[:, None]

    def reported_slopes(self, slopes: Float[Array, "*draw trait term"]) -> dict[str, Array]:
        """By site, with each level of a category set against the average arm."""
        if not (self.design and self.terms):
            return {}
        contrasts = slopes @ self.design.contrast.T
        return {f"{name}_slope": contrasts[..., j, :] for j, name in enumerate(self.traits)}

    def offsets(self, arms: Arms, latent: Mapping[str, Array]) -> dict[str, Array]:
        """The sites `<trait>_offset` that give these draws of the arms and the hyperparameters."""
        logits = {name: logit(p / upper_limit(name)) for name, p in parameters(arms).items()}
        offsets = {}
        for j, name in enumerate(self.traits):
            trait = logits[name.replace("effect_", "active_")]
            if name.startswith("effect_"):
                trait = trait - logits[name.removeprefix("effect_")]
            mean = latent[f"{name}_loc"][..., None]
            if self.design and self.terms:
                scales = latent["slope_scale"][..., self.slope_groups[j]]
                mean = mean + (scales * latent["slope_offset"][..., j, :]) @ self.design.matrix.T
            offsets[f"{name}_offset"] = (trait - mean) / latent[f"{name}_scale"][..., None]
        return offsets

    def require_size(self, n_arms: int) -> None:
        if self.design and len(self.design.matrix) != n_arms:
            raise ValueError(f"covariates has {len(self.design.matrix):,} rows for {n_arms:,} arms")


def arms_from_traits(names: tuple[str, ...], traits: Array | Sequence[Array]) -> Arms:
    """From traits on the first axis."""
    logits = dict(zip(names, traits, strict=True))
    for name in names:
        if name.startswith("effect_"):
            resting = name.removeprefix("effect_")
            logits[f"active_{resting}"] = logits[resting] + logits.pop(name)
    sigmoid = expit if namespace(traits[0]) is np else jax.nn.sigmoid
    return unchecked(**{name: sigmoid(x) * upper_limit(name) for name, x in logits.items()})


@for_arms.register(HierarchicalPrior)
def _with_matched_covariates(prior: HierarchicalPrior, history: History) -> HierarchicalPrior:
    """With a row for each of the history's arms, in their order."""
    is_subclass = type(prior) is not HierarchicalPrior
    if is_subclass or prior.covariates is None:
        return prior
    covariates = rows_for_arms(prior.covariates, arm_labels(history))
    prior = _with_covariates(prior, covariates)
    prior.population.require_size(history.n_arms)
    assert prior.population.design
    has_left = arms_that_left(history)
    terms = terms_that_mark(prior.population.design, has_left)
    if not terms:
        return prior
    warnings.warn(
        f"Covariate {some([repr(term) for term in terms])} tells who has left, which is an "
        f"outcome. So the {has_left.sum():,} arms that have left count as average arms.",
        stacklevel=4,
    )
    blanked = covariates.copy()
    for name, values in blanked.items():
        blanked[name] = values.mask(has_left, np.nan if values.dtype.kind == "f" else "")
    return _with_covariates(prior, blanked)


def _with_covariates(prior: HierarchicalPrior, covariates: pd.DataFrame) -> HierarchicalPrior:
    if covariates is prior.covariates:
        return prior
    changed = replace(prior, covariates=None)  # The warnings on its columns have been given.
    vars(changed).update(covariates=covariates)
    return changed
