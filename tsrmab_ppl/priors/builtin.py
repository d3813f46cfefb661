"""The table of the built-in priors, and what each offers the methods beyond its program."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from ..model.arms import Arms
from ..model.program import Prior
from .beta import BetaPrior, Shapes, beta_shapes
from .finite import Support
from .grid import GridPrior, grid_support
from .hierarchical import HierarchicalPrior, Population
from .listed import FinitePrior, listed_support
from .options import plain_arguments
from .persistent import PersistentPrior, persistent_support

PRIORS_BY_FLAG: dict[str, Callable[..., Prior]] = {
    "grid": GridPrior,
    "beta": BetaPrior,
    "hierarchical": HierarchicalPrior,
    "persistent": PersistentPrior,
}
BUILT_IN_PRIORS = PRIORS_BY_FLAG | {"finite": FinitePrior}


class Structure(NamedTuple):
    """What a method can exploit. Methods ask for this, never for a prior's type."""

    support: Support | None = None
    """The points of a prior that is a finite choice for each arm."""
    shapes: Shapes | None = None
    """The shapes of a prior that is an independent Beta on each parameter, with exact readings."""
    population: Population | None = None
    """For a prior whose arms are independent given a few hyperparameters."""
    is_iid: bool = False
    """Whether a continuous prior's arms are known to be independent and alike."""
    expects_common_shock: bool = False
    """Whether Bayes-UCB should allow for a shock that all the arms share."""


def built_in_name(prior: object) -> str | None:
    """None for a user's own prior, subclasses included."""
    return next((name for name, cls in BUILT_IN_PRIORS.items() if type(prior) is cls), None)


def structure_of(prior: Prior) -> Structure:
    """For a built-in prior."""
    if isinstance(prior, GridPrior):
        return Structure(support=grid_support(prior))
    if isinstance(prior, FinitePrior):
        return Structure(support=listed_support(prior))
    if isinstance(prior, PersistentPrior):
        return Structure(support=persistent_support(prior), expects_common_shock=prior.noisy)
    if isinstance(prior, BetaPrior):
        return Structure(shapes=None if prior.noisy else beta_shapes(prior), is_iid=True)
    assert isinstance(prior, HierarchicalPrior)
    return Structure(population=prior.population)


def describe_prior(prior: Prior) -> dict[str, Any]:
    """A built-in prior in plain data."""
    arguments = plain_arguments(prior)
    if arguments.get("noisy") is False and not isinstance(prior, PersistentPrior):
        del arguments["noisy"]  # Checkpoints of the first release describe these priors without it.
    return {"kind": built_in_name(prior), **arguments}


def described_prior(description: dict[str, Any]) -> Prior | None:
    """The inverse of `describe_prior`; None for a user's prior."""
    arguments = dict(description)
    name = arguments.pop("kind")
    if "points" in arguments:
        arguments["points"] = Arms(**arguments["points"])
    if "covariates" in arguments:
        arguments["covariates"] = pd.DataFrame(**arguments["covariates"])
    return BUILT_IN_PRIORS[name](**arguments) if name in BUILT_IN_PRIORS else None
