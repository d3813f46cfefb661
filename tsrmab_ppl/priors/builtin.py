"""The table of the built-in priors, and what each offers the methods beyond its program."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from ..model.arms import Arms, Parameters, parameters, unchecked
from ..model.chains import Chains
from ..model.program import Prior
from ..model.tabular_arms import Transitions, with_final_states
from .beta import BetaPrior, Shapes, beta_shapes
from .covariates import Design
from .finite import Support
from .grid import GridPrior, grid_support
from .hierarchical import HierarchicalPrior, Population
from .listed import FinitePrior, listed_support
from .options import HasOptions, learned_parameters, plain_arguments
from .persistent import PersistentPrior, persistent_support
from .tabular import DirichletPrior, HiddenPrior, TabularHierarchicalPrior, concentrations

PRIORS_BY_FLAG: dict[str, Callable[..., Prior]] = {
    "grid": GridPrior,
    "beta": BetaPrior,
    "hierarchical": HierarchicalPrior,
    "persistent": PersistentPrior,
}
BUILT_IN_PRIORS = PRIORS_BY_FLAG | {"finite": FinitePrior}
TABULAR_PRIORS: dict[str, Callable[..., Prior]] = {
    "dirichlet": DirichletPrior,
    "hierarchical": TabularHierarchicalPrior,
    "hidden": HiddenPrior,
}


class Structure(NamedTuple):
    """What a method can exploit. Methods ask for this, never for a prior's type."""

    support: Support | None = None
    """The points of a prior that is a finite choice for each arm."""
    shapes: Shapes | None = None
    """The shapes of a prior that is an independent Beta on each parameter, with exact readings
    and two actions."""
    population: Population | None = None
    """For a prior whose arms are independent given a few hyperparameters."""
    concentration: Transitions | None = None
    """That of a prior that is an independent Dirichlet on each row, with states that are seen."""
    design: Design | None = None
    """Of the covariates."""
    is_iid: bool = False
    """Whether a continuous prior's arms are known to be independent and alike."""
    expects_common_shock: bool = False
    """Whether Bayes-UCB should allow for a shock that all the arms share."""


def built_in_name(prior: object) -> str | None:
    """None for a user's own prior, subclasses included."""
    if isinstance(prior, HiddenPrior) and not is_tabular(prior.prior):
        return None
    known = [*BUILT_IN_PRIORS.items(), *TABULAR_PRIORS.items()]
    return next((name for name, cls in known if type(prior) is cls), None)


def is_tabular(prior: object) -> bool:
    """Whether it is a built-in prior of tabular arms."""
    return type(prior) in TABULAR_PRIORS.values()


def outline_of(prior: Prior, n_arms: int) -> Parameters:
    """What a built-in prior returns, with stand-ins for the values. It needs no tracing."""

    def stand_in(*shape: int) -> np.ndarray:
        return np.broadcast_to(np.nan, shape)

    if isinstance(prior, HiddenPrior):
        seen = cast(Chains, outline_of(prior.prior, n_arms))
        n_readings = prior.n_readings or seen.n_states
        if prior.emissions is not None:
            n_readings = np.shape(prior.emissions)[1]
        emissions = stand_in(1, seen.n_states, n_readings)
        return Chains(seen.transitions, emissions, stand_in(1, seen.n_states), n_arms)
    if isinstance(prior, DirichletPrior | TabularHierarchicalPrior):
        shape = n_arms, prior.n_actions, prior.n_states, prior.n_states
        return Chains(stand_in(*shape), None, None, n_arms)
    if isinstance(prior, FinitePrior):
        return unchecked(**dict.fromkeys(parameters(prior.points), stand_in(n_arms)))
    return unchecked(**dict.fromkeys(learned_parameters(cast(HasOptions, prior)), stand_in(n_arms)))


def structure_of(prior: Prior, n_arms: int, final: Sequence[int] = ()) -> Structure:
    """For a built-in prior."""
    if isinstance(prior, DirichletPrior):
        closed = with_final_states(concentrations(prior, n_arms), final)
        return Structure(concentration=np.asarray(closed))
    if isinstance(prior, HiddenPrior):
        return Structure(design=structure_of(prior.prior, n_arms).design)
    if isinstance(prior, TabularHierarchicalPrior):
        return Structure(design=prior.design)
    if isinstance(prior, GridPrior):
        return Structure(support=grid_support(prior))
    if isinstance(prior, FinitePrior):
        return Structure(support=listed_support(prior))
    if isinstance(prior, PersistentPrior):
        return Structure(support=persistent_support(prior), expects_common_shock=prior.noisy)
    if isinstance(prior, BetaPrior):
        is_plain = not prior.noisy and "active2_p01" not in learned_parameters(prior)
        return Structure(shapes=beta_shapes(prior) if is_plain else None, is_iid=True)
    assert isinstance(prior, HierarchicalPrior)
    return Structure(population=prior.population, design=prior.design)


def describe_prior(prior: Prior) -> dict[str, Any]:
    """A built-in prior in plain data."""
    arguments = plain_arguments(prior)
    if arguments.get("noisy") is False and not isinstance(prior, PersistentPrior):
        del arguments["noisy"]  # Checkpoints of the first release describe these priors without it.
    if "prior" in arguments:
        arguments["prior"] = describe_prior(arguments["prior"])
    return {"kind": built_in_name(prior), **arguments}


def described_prior(description: dict[str, Any]) -> Prior | None:
    """The inverse of `describe_prior`; None for a user's prior."""
    arguments = dict(description)
    name = arguments.pop("kind")
    if "points" in arguments:
        arguments["points"] = Arms(**arguments["points"])
    if "covariates" in arguments:
        arguments["covariates"] = pd.DataFrame(**arguments["covariates"])
    if "prior" in arguments:
        arguments["prior"] = described_prior(arguments["prior"])
    known = TABULAR_PRIORS if arguments.keys() & {"n_states", "prior"} else BUILT_IN_PRIORS
    return known[name](**arguments) if name in known else None
