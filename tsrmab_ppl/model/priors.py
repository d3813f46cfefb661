"""The continuous built-in priors, and the table of all. A prior is a NumPyro program."""

import warnings
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

from .arms import ERRORS, Arms
from .arrays import Array, namespace
from .checks import as_numbers, some
from .covariates import as_covariates, design_of, in_order, suspect_codes, terms_that_mark
from .finite import (
    ByContent,
    FinitePrior,
    GridPrior,
    PersistentPrior,
    grid_support,
    learned,
    listed_support,
    persistent_support,
    plain_fields,
)
from .history import History, arms_that_left, labels
from .population import Population, highest

Prior: TypeAlias = Callable[[int], Arms]
Shapes: TypeAlias = dict[str, tuple[float, float]]

ERROR_SHAPES = (1.0, 2.0)


@dataclass(frozen=True)
class BetaPrior:
    """Independent Beta priors on every arm.

    Attributes:
        p01: The two shapes of the prior on p01, and on active_p01 if that is learned.
        p11: Likewise for p11 and active_p11.
        action_dependent: Learn a separate chain for the round after a pull.
        learn_initial: Learn the distribution of an episode's first state, under Beta(1, 1).
        noisy: Learn the error rates of readings, each half of a Beta(1, 2).
    """

    p01: tuple[float, float] = (1, 1)
    p11: tuple[float, float] = (1, 1)
    action_dependent: bool = False
    learn_initial: bool = False
    noisy: bool = False

    def __post_init__(self) -> None:
        for name in ("p01", "p11"):
            shapes = as_numbers(name, getattr(self, name))
            if shapes.shape != (2,) or not np.all(np.isfinite(shapes) & (shapes > 0)):
                raise ValueError(
                    f"{name} must be two positive Beta shapes, such as (1, 1), "
                    f"not {getattr(self, name)!r}"
                )
            object.__setattr__(self, name, tuple(shapes.tolist()))

    def __call__(self, n_arms: int) -> Arms:
        with numpyro.plate("arm", n_arms, dim=-1):
            return Arms(
                **{n: numpyro.sample(n, _beta(n, *ab)) for n, ab in beta_shapes(self).items()}
            )


def _beta(name: str, a: float, b: float) -> dist.Distribution:
    if name not in ERRORS:
        return dist.Beta(a, b)
    halved = dist.transforms.AffineTransform(0.0, highest(name), dist.constraints.unit_interval)
    return dist.TransformedDistribution(dist.Beta(a, b), halved)


def beta_shapes(prior: BetaPrior) -> Shapes:
    given = {"p01": prior.p01, "p11": prior.p11, "initial": (1.0, 1.0)}
    given |= dict.fromkeys(ERRORS, ERROR_SHAPES)
    return {name: given[name.removeprefix("active_")] for name in learned(prior)}


def beta_log_density(shapes: tuple[float, float], logit: Array) -> Array:
    """A Beta's log density on the logit scale, up to the log of the Beta function."""
    xp = namespace(logit)
    linear = xp.where(logit < 0, shapes[0], -shapes[1]) * logit
    return linear - (shapes[0] + shapes[1]) * xp.log1p(xp.exp(-xp.where(logit < 0, -logit, logit)))


@dataclass(frozen=True, eq=False)
class HierarchicalPrior(ByContent):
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
    covariates: Any = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.covariates is not None:
            vars(self).update(covariates=as_covariates(self.covariates))
        if (design := self.population.design) is None:
            return
        codes = suspect_codes(self.covariates)
        for name, suspects in codes.items():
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
        if self.covariates is None:
            return Population(learned(self), None)
        traits = tuple(name.replace("active_", "effect_") for name in learned(self))
        return Population(traits, design_of(self.covariates))

    def __call__(self, n_arms: int) -> Arms:
        return self.population.program(n_arms)


def for_arms(prior: Any, history: History) -> Any:
    """The prior with its covariates, if it has any, matched to the arms of a history."""
    if type(prior) is not HierarchicalPrior or prior.covariates is None:
        return prior
    prior = _with_covariates(prior, in_order(prior.covariates, labels(history)))
    prior.population.require_size(history.n_arms)
    has_left = arms_that_left(history)
    if terms := terms_that_mark(prior.population.design, has_left):
        warnings.warn(
            f"Covariate {some([repr(term) for term in terms])} tells who has left, which is an "
            f"outcome. So the {has_left.sum():,} arms that have left count as average arms.",
            stacklevel=3,
        )
        blanked = prior.covariates.copy()
        for name, values in blanked.items():
            blanked[name] = values.mask(has_left, np.nan if values.dtype.kind == "f" else "")
        prior = _with_covariates(prior, blanked)
    return prior


def _with_covariates(prior: HierarchicalPrior, covariates: pd.DataFrame) -> HierarchicalPrior:
    if covariates is prior.covariates:
        return prior
    changed = replace(prior, covariates=None)  # The warnings on its columns have been given.
    vars(changed).update(covariates=covariates)
    del vars(changed)["population"]
    return changed


BY_FLAG: dict[str, Any] = {
    "grid": GridPrior,
    "beta": BetaPrior,
    "hierarchical": HierarchicalPrior,
    "persistent": PersistentPrior,
}
BUILT_IN = BY_FLAG | {"finite": FinitePrior}
_OFFERS: dict[str, Callable[[Any], dict[str, Any]]] = {
    "grid": lambda prior: {"support": grid_support(prior)},
    "finite": lambda prior: {"support": listed_support(prior)},
    "persistent": lambda prior: {"support": persistent_support(prior), "shares_luck": prior.noisy},
    "beta": lambda prior: {"alike": True, "shapes": None if prior.noisy else beta_shapes(prior)},
    "hierarchical": lambda prior: {"population": prior.population},
}


def _kind(prior: Prior) -> str | None:
    """The name of a built-in prior; None for a user's, subclasses included."""
    return next((name for name, kind in BUILT_IN.items() if type(prior) is kind), None)


def offers(prior: Prior) -> dict[str, Any] | None:
    """What a built-in prior gives besides its program, as attributes of `Model`."""
    return _OFFERS[kind](prior) if (kind := _kind(prior)) else None


def describe(prior: Any) -> dict[str, Any]:
    """A built-in prior in plain data."""
    found = plain_fields(prior)
    if found.get("noisy") is False and type(prior) is not PersistentPrior:
        del found["noisy"]  # Checkpoints of the first release describe these priors without it.
    return {"kind": _kind(prior), **found}


def described(kind: str, **given: Any) -> Prior | None:
    """The inverse of `describe`; None for a user's prior."""
    kinds = {"points": Arms, "covariates": pd.DataFrame}
    given |= {name: build(**given[name]) for name, build in kinds.items() if name in given}
    return BUILT_IN[kind](**given) if kind in BUILT_IN else None
