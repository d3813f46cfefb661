"""Which method can use which prior, and running it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..model.arms import Arms, as_arms
from ..model.arrays import Array
from ..model.checks import as_choice, as_optional_count
from ..model.counts import Counts
from ..model.model import Model
from ..model.priors import BetaPrior, GridPrior, Prior, beta_shapes, built_in_name, grid_of, learned
from .diagnostics import Diagnostics, diagnose
from .exact import GridFit, log_joint
from .fit import Fit
from .guides import GUIDES, fit_guide
from .modes import two_mode_arms
from .nuts import fit_nuts, has_mode_jump
from .quadrature import QuadratureFit

METHODS = ("auto", "exact", "quadrature", "nuts", "laplace", "svi")
_MOST_LAPLACE_ARMS = 1000


class Length(NamedTuple):
    """How long to sample. None leaves the choice to whoever runs the method."""

    draws: int | None = None
    chains: int | None = None
    warmup: int | None = None


FULL = Length(draws=1000, chains=4, warmup=500)


def settled(length: Length, default: Length = FULL) -> tuple[Any, ...]:
    """The draws, chains and warm-up steps that will be used."""
    return tuple(b if a is None else a for a, b in zip(length, default, strict=True))


def nuts_seconds(counts: Counts, length: Length) -> float:
    """A rough forecast for two cores. The leapfrog steps per draw grow slowly with the arms."""
    draws, chains, warmup = settled(length)
    gradients = chains * (draws + warmup) * 6 * counts.n_arms**0.25
    return gradients * len(counts.trials().arm) * counts.bits * 6e-9


@dataclass(frozen=True)
class Method:
    """A prior with a method that can use it."""

    model: Model
    name: str
    length: Length

    def fit(
        self,
        counts: Counts,
        rng: np.random.Generator,
        labels: Sequence[Any],
        default: Length = FULL,
        warm: dict[str, Array] | None = None,
        **tuning: float,
    ) -> tuple[Fit, Diagnostics | None]:
        prior: Any = self.model.prior
        if self.name == "exact":
            return GridFit(grid_of(prior), log_joint(grid_of(prior), counts), labels), None
        if self.name == "quadrature":
            return QuadratureFit(prior, counts), None
        draws, chains, warmup = settled(self.length, default)
        if self.name == "nuts":
            fit = fit_nuts(self.model, counts, rng, draws, chains, warmup, warm, **tuning)
        else:
            fit = fit_guide(self.model, self.name, counts, rng, draws, chains)
        fit = replace(fit, arms=as_arms("the prior's result", fit.arms))
        weighs_modes = self.name == "nuts" and has_mode_jump(prior)
        two_modes = np.zeros(0, int) if weighs_modes else two_mode_arms(self.model, fit, counts)
        return fit, diagnose(fit, two_modes)


def as_method(
    prior: Prior,
    n_arms: int,
    method: str,
    draws: int | None = None,
    chains: int | None = None,
    warmup: int | None = None,
) -> Method:
    """Check a prior, and that `method` can use it."""
    method = as_choice("method", method, METHODS)
    length = Length(
        as_optional_count("draws", draws, least=4),
        as_optional_count("chains", chains),
        as_optional_count("warmup", warmup, least=0),
    )
    model = Model(prior, n_arms)
    usable = usable_methods(model)
    if method not in ("auto", *usable):
        needs = {
            "exact": "a GridPrior",
            "quadrature": "a BetaPrior with neither action_dependent nor learn_initial",
            "laplace": f"a continuous prior and at most {_MOST_LAPLACE_ARMS:,} arms",
        }.get(method, "a continuous prior")
        raise ValueError(
            f"method '{method}' needs {needs}; with this prior use {' or '.join(map(repr, usable))}"
        )
    return Method(model, usable[0] if method == "auto" else method, length)


def usable_methods(model: Model) -> list[str]:
    """The methods that can use a prior, the default first."""
    prior = model.prior
    if type(prior) is GridPrior:
        return ["exact"]
    if not built_in_name(prior):
        sites = model.sites
        if not model.size and not any(site.discrete for site in sites.values()):
            raise ValueError("the prior never calls numpyro.sample, so there is nothing to infer")
        if discrete := [name for name, site in sites.items() if site.discrete]:
            raise ValueError(
                f"the prior's site {discrete[0]!r} is discrete, which no method for your own "
                "priors can sample; use GridPrior(values, weights) or continuous sites"
            )
    quadrature = ["quadrature"] if type(prior) is BetaPrior and len(learned(prior)) == 2 else []
    guides = [g for g in GUIDES if g != "laplace" or model.n_arms <= _MOST_LAPLACE_ARMS]
    return ["nuts", *quadrature, *guides]


def sample_prior(model: Model, n: int, rng: np.random.Generator) -> Arms:
    """`n` systems from the prior. Grid and Beta priors are drawn in NumPy, which is far quicker."""
    prior, shape = model.prior, (n, model.n_arms)
    if type(prior) is GridPrior:
        grid = grid_of(prior)
        edges = np.exp(grid.log_prior[:-1]).cumsum()
        return grid.points[edges.searchsorted(rng.random(shape), side="right")]
    if type(prior) is BetaPrior:
        draws = {name: rng.beta(*beta_shapes(prior, name), shape) for name in learned(prior)}
        # Small shapes give exact 0s and 1s, where a chain may have no stationary distribution.
        return Arms(**{name: p.clip(1e-300, 1 - 2**-53) for name, p in draws.items()})
    return model.draw(n, rng).arms
