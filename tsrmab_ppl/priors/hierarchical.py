"""Arms from a learned population: a random-effects regression on the logit scale.

A *trait* is the logit of one of an arm's parameters, or what an action adds to one. For trait j of
arm k, with covariates x_k:

    trait[j, k] ~ Normal(loc[j] + slope[j] . x_k, scale[j])
    loc[j]      ~ Normal(0, 1.5)
    scale[j]    ~ HalfNormal(1)
    slope[j, t] ~ Normal(0, slope_scale[the covariate of term t])
    slope_scale ~ HalfNormal(1)

With drift, the traits p01 and p11 also share one term of the arm's, Normal(0, shared_scale), which
makes them correlated; shared_scale ~ HalfNormal(1). And in each round the term of `trend.py` is
added to both.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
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
from ..base.checks import require_type
from ..model.arms import Arms, Drift, DriftingArms, checked_arms, parameters, unchecked, with_drift
from ..model.drift import shifted
from ..model.history import History, rounds_played
from ..model.program import for_arms
from .covariates import (
    Design,
    TakesCovariates,
    require_rows,
    with_matched_covariates,
)
from .options import Displayed, EqualByContent, learned_parameters, upper_limit, with_actions_of
from .trend import MOST_ROUNDS, sample_trend

LOC_SD = 1.5
"""On the logit scale this is near to a flat prior on a probability."""


@dataclass(frozen=True, eq=False, repr=False)
class HierarchicalPrior(TakesCovariates, EqualByContent, Displayed):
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
        drift: Add a term that changes over the rounds to the logits of all arms, as when
            engagement fades for everyone. `Posterior.trend` shows it. An arm's parameters are then
            those of the history's last round; its `p01` and `p11` are correlated; and a pull adds
            an effect, as with covariates.
    """

    action_dependent: bool = False
    learn_initial: bool = False
    _: KW_ONLY
    noisy: bool = False
    covariates: pd.DataFrame | None = None
    drift: bool = False

    def __post_init__(self) -> None:
        require_type("drift", self.drift, bool | np.bool_, "True or False")
        vars(self).update(drift=bool(self.drift))
        self._check_covariates()

    @cached_property
    def population(self) -> Population:
        names = learned_parameters(self)
        if self.covariates is None and not self.drift:
            return Population(names, None)
        traits = tuple(name.replace("active", "effect") for name in names)
        # Until the prior is matched to a history, its drift covers one round.
        return Population(traits, self.design, n_rounds=1 if self.drift else 0)

    def __call__(self, n_arms: int) -> Arms:
        return self.population.program(n_arms)


class Population(NamedTuple):
    """The model at the top of this module, for some traits and covariates."""

    traits: tuple[str, ...]
    design: Design | None
    n_rounds: int = 0
    """That the drift covers; 0 without drift."""

    def program(self, n_arms: int) -> Arms:
        require_rows(self.design, n_arms)
        means, scales, offsets = [], [], []
        for name, shift in zip(self.traits, self._sample_shifts(), strict=True):
            means.append(numpyro.sample(f"{name}_loc", dist.Normal(0, LOC_SD)) + shift)
            scales.append(numpyro.sample(f"{name}_scale", dist.HalfNormal(1)))
            with numpyro.plate("arm", n_arms, dim=-1):
                # The non-centred form keeps NUTS out of the funnel when arms are alike.
                offsets.append(numpyro.sample(f"{name}_offset", dist.Normal(0, 1)))
        if not self.n_rounds:
            traits = [m + s * z for m, s, z in zip(means, scales, offsets, strict=True)]
            return _recorded(arms_from_traits(self.traits, traits))

        scales.append(numpyro.sample("shared_scale", dist.HalfNormal(1)))
        root = jnp.linalg.cholesky(self.covariance(jnp.stack(scales) ** 2))
        traits = [m + own for m, own in zip(means, root @ jnp.stack(offsets), strict=True)]
        arms = under_trend(arms_from_traits(self.traits, traits), sample_trend(self.n_rounds))
        return with_drift(_recorded(arms), arms.drift)

    @property
    def components(self) -> tuple[str, ...]:
        """The independent terms by which arms differ. Each has a site `<name>_scale`."""
        return (*self.traits, "shared") if self.n_rounds else self.traits

    @property
    def loadings(self) -> Float[np.ndarray, "component trait"]:
        """1 where a component is part of a trait."""
        own = np.eye(len(self.traits))
        return np.vstack([own, np.isin(self.traits, ("p01", "p11"))]) if self.n_rounds else own

    def covariance(self, variances: Float[Array, "*draw component"]) -> Array:
        """Of an arm's traits, by (*draw, trait, trait)."""
        return (self.loadings.T * variances[..., None, :]) @ self.loadings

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

    def design_matrix(self, n_arms: int) -> Float[np.ndarray, "arm coefficient"]:
        """A column of ones, and then the covariates' terms."""
        ones = np.ones((n_arms, 1))
        return np.c_[ones, self.design.matrix] if self.design else ones

    @property
    def slope_groups(self) -> Int[np.ndarray, "trait term"]:
        """The number of each slope's scale.

        A covariate has one scale for the resting chain and one for the effect of each action, so
        one that means nothing is shrunk away.
        """
        covariate = self.design.covariate if self.design else np.empty(0, dtype=int)
        kinds = [
            name.partition("_")[0] if name.startswith("effect") else "" for name in self.traits
        ]
        distinct, kind = np.unique(kinds, return_inverse=True)
        return covariate * len(distinct) + kind[:, None]

    def reported_slopes(self, slopes: Float[Array, "*draw trait term"]) -> dict[str, Array]:
        """By site, with each level of a category set against the average arm."""
        if not (self.design and self.terms):
            return {}
        contrasts = slopes @ self.design.contrast.T
        return {f"{name}_slope": contrasts[..., j, :] for j, name in enumerate(self.traits)}

    def offsets(self, arms: Arms, latent: Mapping[str, Array]) -> dict[str, Array]:
        """The sites `<trait>_offset` that give these draws of the arms and the hyperparameters."""
        if isinstance(arms, DriftingArms):
            arms = shifted(arms, -arms.drift.trend[..., -1:])
        logits = {name: logit(p / upper_limit(name)) for name, p in parameters(arms).items()}
        deviations = []
        for j, name in enumerate(self.traits):
            trait = logits[name.replace("effect", "active")]
            if name.startswith("effect"):
                trait = trait - logits[name.partition("_")[2]]
            mean = latent[f"{name}_loc"][..., None]
            if self.design and self.terms:
                scales = latent["slope_scale"][..., self.slope_groups[j]]
                mean = mean + (scales * latent["slope_offset"][..., j, :]) @ self.design.matrix.T
            deviations.append(trait - mean)
        variances = np.stack([latent[f"{name}_scale"] ** 2 for name in self.components], axis=-1)
        root = np.linalg.cholesky(self.covariance(variances))
        offsets = np.linalg.solve(root, np.stack(deviations, axis=-2))
        return {f"{name}_offset": offsets[..., j, :] for j, name in enumerate(self.traits)}


def _recorded(arms: Arms) -> Arms:
    """Each parameter as a site."""
    with numpyro.plate("arm", arms.n_arms, dim=-1):
        return checked_arms(
            {name: numpyro.deterministic(name, x) for name, x in parameters(arms).items()}
        )


def under_trend(on_average: Arms, drift: Drift) -> DriftingArms:
    """From the arms as they are in the average round."""
    return with_drift(shifted(on_average, drift.trend[..., -1:]), drift)


def arms_from_traits(names: tuple[str, ...], traits: Array | Sequence[Array]) -> Arms:
    """From traits on the first axis."""
    logits = dict(zip(names, traits, strict=True))
    for name in names:
        if name.startswith("effect"):
            at_rest = logits[name.partition("_")[2]]
            logits[name.replace("effect", "active")] = at_rest + logits.pop(name)
    sigmoid = expit if namespace(traits[0]) is np else jax.nn.sigmoid
    return unchecked(**{name: sigmoid(x) * upper_limit(name) for name, x in logits.items()})


@for_arms.register(HierarchicalPrior)
def _matched(prior: HierarchicalPrior, history: History) -> HierarchicalPrior:
    is_subclass = type(prior) is not HierarchicalPrior
    if is_subclass:
        return prior
    prior = with_actions_of(with_matched_covariates(prior, history), history)
    if not prior.drift:
        return prior
    n_rounds = max(rounds_played(history), 1)
    if n_rounds > MOST_ROUNDS:
        raise ValueError(
            f"drift takes at most {MOST_ROUNDS:,} rounds, and this log has {n_rounds:,}; fit its "
            "latest rounds, or make rounds longer with --step"
        )
    matched = copy.copy(prior)
    vars(matched).update(population=prior.population._replace(n_rounds=n_rounds))
    return matched
