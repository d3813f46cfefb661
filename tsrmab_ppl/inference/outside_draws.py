"""A `Posterior` from draws that another tool made."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr
from numpyro.infer import MCMC

from ..base.arrays import Array, PyTree, float64
from ..base.checks import as_numbers, require, some
from ..base.labels import rows_by_label
from ..model.arms import assembled, parameters, shape_of, with_drift
from ..model.history import History, arm_labels
from ..model.program import Prior, for_arms
from ..model.tabular_history import AnyHistory, as_log
from ..priors.checked import CheckedPrior
from ..priors.sites import SiteValues, sites_of
from ..priors.trend import LEAST_SCALE, SCALE_SITES, SHOCK_SITE, drift_of
from .checks.convergence import diagnose_chains, mixing
from .checks.mirror_mode import arms_with_mirror
from .export import LIBRARY, ArvizData, groups_of
from .fit import Fit, FitError, SampledFit
from .fitted import warn_of_problem
from .methods.any_numpyro.shared import sample_statistics
from .methods.interface import FULL_LENGTH, ChainLength, ChosenLength, Method
from .posterior import posterior_of

_FEWEST_DRAWS = 4
"""Split R-hat needs two in each half of a chain."""
_CHECKED_DRAWS = 16
_SAME_DENSITY = 0.5
"""In log density. Far more than single precision loses, and far less than other data would move."""

_EXPECTED = "a finished MCMC, a dict of sites, BlackJAX's states or ArviZ's container"


def from_draws(history: AnyHistory, prior: Prior, draws: object) -> Any:  # noqa: ANN401  # As `infer`.
    """The `Posterior` that these draws of `collapsed_bandit(prior, history)` stand for.

    Args:
        history, prior: Those that the sampler was given.
        draws: NumPyro's `MCMC` after its run; or a dict of the prior's sites, each shaped (chain,
            draw, ...); or ArviZ's `InferenceData` or `DataTree`; or BlackJAX's stacked states,
            alone or in a pair with its infos. Only the states' positions are unconstrained.

    Warns:
        InferenceWarning: Once, if the diagnostics show a problem.
    """
    history = as_log(history)
    checked = CheckedPrior(for_arms(prior, history), history.n_arms, history.state_set)
    history = checked.reading(history)
    given = _read(draws, checked, history)
    fit = _fit_of(given, checked)
    diverging = given.statistics.get("diverging", np.zeros(shape_of(fit.arms)[:2], dtype=bool))
    fit.diagnostics = diagnose_chains(fit.arms, diverging, mixing)
    if not checked.support:
        fit.diagnostics = fit.diagnostics._replace(
            two_modes=arms_with_mirror(checked, fit, history)
        )
    posterior = posterior_of(history, _Outside(checked, ChosenLength(), history, fit), seed=0)
    warn_of_problem(posterior)
    return posterior


@dataclass(frozen=True)
class _Outside(Method):
    history: History
    result: SampledFit
    name = "from_draws"

    def fit(
        self, history: History, rng: np.random.Generator, default: ChainLength = FULL_LENGTH
    ) -> Fit:
        if history.events is not self.history.events:
            raise FitError("outside draws cannot be made again for another history")
        return self.result


class _Given(NamedTuple):
    """By (chain, draw, ...)."""

    sites: Mapping[str, object]
    statistics: dict[str, Array]
    our_export: Mapping[str, object] | None = None
    """The variables of `to_arviz`, if the draws come from there."""


def _read(draws: object, prior: CheckedPrior, history: History) -> _Given:
    if isinstance(draws, MCMC):
        return _read_mcmc(draws)
    if isinstance(draws, xr.DataTree) and not draws.children:  # One group of a container.
        draws = draws.to_dataset()
    if isinstance(draws, xr.Dataset | xr.DataTree) or hasattr(draws, "groups"):
        return _read_arviz(draws, prior, history)
    if isinstance(draws, Mapping):
        return _Given(draws, {})
    if hasattr(draws, "position"):
        return _read_blackjax(draws, None, prior, history)
    if isinstance(draws, tuple) and len(draws) == 2 and hasattr(draws[0], "position"):
        return _read_blackjax(draws[0], draws[1], prior, history)
    raise ValueError(f"draws must be {_EXPECTED}, not {type(draws).__name__}")


def _read_mcmc(mcmc: MCMC) -> _Given:
    if mcmc.last_state is None:
        raise ValueError("this MCMC has not been run; call its run first")
    fields_kept = mcmc.get_extra_fields(group_by_chain=True)
    return _Given(mcmc.get_samples(group_by_chain=True), sample_statistics(fields_kept))


def _read_arviz(container: ArvizData, prior: CheckedPrior, history: History) -> _Given:
    groups = {"posterior": container} if isinstance(container, xr.Dataset) else groups_of(container)
    posterior = groups.get("posterior", xr.Dataset())
    if not {"chain", "draw"} <= set(posterior.dims):
        raise ValueError("draws has no posterior group with the dimensions chain and draw")
    posterior = _in_arm_order(posterior.transpose("chain", "draw", ...), history)
    variables = {str(name): values.to_numpy() for name, values in posterior.items()}
    statistics: dict[str, Array] = {}
    for name, values in groups.get("sample_stats", xr.Dataset()).items():
        if set(values.dims) == {"chain", "draw"}:
            statistics[str(name)] = values.transpose("chain", "draw").to_numpy()
    if posterior.attrs.get("inference_library") != LIBRARY:
        return _Given(variables, statistics)
    by_site = json.loads(posterior.attrs["sites"])
    sites = {site: variables[name] for site, name in by_site.items() if name in variables}
    return _Given(variables | sites, statistics, variables)


def _in_arm_order(posterior: xr.Dataset, history: History) -> xr.Dataset:
    """Match by label the dimension "arm", and any other that has the arms' names."""
    labels = arm_labels(history)
    for dim, index in posterior.indexes.items():
        has_their_names = history.arm_names and set(map(str, index)) == set(history.arm_names)
        if (dim == "arm" or has_their_names) and dim not in ("chain", "draw"):
            rows = rows_by_label("draws", index, labels)
            posterior = posterior if rows is None else posterior.isel({dim: rows})
    return posterior


def _read_blackjax(states: PyTree, infos: object, prior: CheckedPrior, history: History) -> _Given:
    """One chain's states may lack the axis of chains."""
    if not (prior.continuous and isinstance(states.position, Mapping)):
        raise ValueError(
            "BlackJAX's positions must be a dict of the unconstrained sites of a continuous "
            "prior, as numpyro.infer.util.initialize_model gives them"
        )
    first, first_shape = next(iter(prior.free_shapes.items()))
    is_one_chain = np.ndim(states.position.get(first, 0)) == len(first_shape) + 1

    def with_chains(values: Array) -> np.ndarray:
        return np.asarray(values)[None] if is_one_chain else np.asarray(values)

    position = {name: with_chains(values) for name, values in states.position.items()}
    unconstrained = _checked_sites(position, prior.free_shapes)
    fields_kept = getattr(infos, "_asdict", dict)() | states._asdict()
    scalars = {name: with_chains(x) for name, x in fields_kept.items() if hasattr(x, "shape")}
    statistics = sample_statistics(scalars)
    if "lp" in statistics:
        _require_our_density(statistics["lp"], unconstrained, prior, history)
    return _Given(sites_of(prior).constrain(unconstrained), statistics)


def _require_our_density(
    log_densities: Array, unconstrained: SiteValues, prior: CheckedPrior, history: History
) -> None:
    """Positions look the same whether constrained or not, but their densities tell."""
    draws = np.linspace(0, log_densities.shape[1] - 1, _CHECKED_DRAWS).astype(int)
    positions = np.hstack([x[0, draws].reshape(len(draws), -1) for x in unconstrained.values()])
    with float64():
        points = jax.device_get(jax.jit(jax.vmap(prior.density))(positions))
    ours = points.log_density + prior.family.log_likelihood(points.arms, history).sum(axis=-1)
    rounding = 1e-6 * np.abs(ours).max()
    if not np.ptp(ours - log_densities[0, draws]) < _SAME_DENSITY + rounding:
        raise ValueError(
            "the states' log densities are not those of collapsed_bandit(prior, history) at their "
            "positions. Give the prior and history that were sampled; or if the positions are the "
            "sites' own values, give them as a dict"
        )


def _checked_sites(given: Mapping[str, object], shapes: dict[str, tuple[int, ...]]) -> SiteValues:
    """Finite numbers for each of these sites, with the same chains and draws."""
    checked: SiteValues = {}
    for name, shape in shapes.items():
        if name not in given:
            raise ValueError(f"draws lacks the site {name!r}; it has {some(list(given)) or 'none'}")
        values = as_numbers(f"the site {name!r}", given[name])
        leading = next(iter(checked.values()), values).shape[:2]
        if values.ndim != len(shape) + 2 or values.shape != (*leading, *shape):
            expected = ", ".join(map(str, (*(leading if checked else ("chain", "draw")), *shape)))
            raise ValueError(f"the site {name!r} must have shape ({expected}), not {values.shape}")
        if not leading[0] or leading[1] < _FEWEST_DRAWS:
            raise ValueError(f"the site {name!r} needs at least {_FEWEST_DRAWS} draws in a chain")
        require(name, values, np.isfinite(values), "finite at every draw")
        checked[name] = values
    return checked


def _fit_of(given: _Given, prior: CheckedPrior) -> SampledFit:
    sites = sites_of(prior)
    if given.our_export is not None and not set(sites.latent) <= set(given.sites):
        return _fit_of_export(given.our_export, given.statistics, prior)
    values = _checked_sites(given.sites, {name: sites.layout[name].shape for name in sites.latent})
    for name in values:
        if sites.layout[name].is_discrete:
            require(name, values[name], values[name] % 1 == 0, "a whole number")
            values[name] = values[name].astype(int)
    at_sites = sites.evaluate(values)
    for name in values:
        is_possible = at_sites.is_in_support[name] & (at_sites.log_probs[name] != -np.inf)
        if not is_possible.all():
            chain, draw = np.argwhere(~is_possible)[0][:2]
            raise ValueError(
                f"the site {name!r} is outside the prior's support in chain {chain}, draw {draw}. "
                "If the draws are unconstrained, pass them through initialize_model's "
                "postprocess_fn"
            )
    arms = prior.family.checked("the prior's result", at_sites.arms)
    all_sites = at_sites.deterministic | values
    latent = {name: x for name, x in all_sites.items() if name not in parameters(arms)}
    return SampledFit(arms, latent, given.statistics, sites=values)


def _fit_of_export(
    variables: Mapping[str, object], statistics: dict[str, Array], prior: CheckedPrior
) -> SampledFit:
    """Exact and pooled fits draw the arms' parameters without all the sites behind them."""
    layout = sites_of(prior).layout
    shapes = {name: (prior.n_arms, *x.shape[1:]) for name, x in parameters(prior.outline).items()}
    shapes |= {name: layout[name].shape for name in layout if name in variables.keys() - shapes}
    values = _checked_sites(variables, shapes)
    given = assembled({name: values.pop(name) for name in prior.parameter_names}, prior.n_arms)
    arms = prior.family.checked("draws", given)
    if prior.drifts:
        if SHOCK_SITE not in values and "trend" in values:  # Version 0.3 had no shocks.
            values[SHOCK_SITE] = np.zeros_like(values["trend"])
            values[SCALE_SITES[-1]] = np.full(values["trend"].shape[:2], 2 * LEAST_SCALE)
        names = "trend", SHOCK_SITE, *SCALE_SITES
        trend, offsets, *scales = _checked_sites(
            values, {x: layout[x].shape for x in names}
        ).values()
        shocks = scales[-1][..., None] * offsets
        arms = with_drift(arms, drift_of(trend, np.stack(scales, axis=-1), shocks))
    return SampledFit(arms, values, statistics)
