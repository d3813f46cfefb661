"""The table that sums up a posterior, one row per arm."""

import numpy as np
import pandas as pd

from ..model.arms import ERRORS, Arms, errors, parameters
from ..model.arrays import Array, Mask
from ..model.belief import UNSEEN, pull_gain
from ..model.counts import Counts
from ..model.gaps import counts_of
from ..model.history import History, labels, no_history, pulls_per_arm
from ..model.model import Model
from .fit import Fit, FitError, Moments, draws_for
from .method import Method
from .modes import has_two_modes


def summarise(method: Method, fit: Fit, history: History, interval: float) -> pd.DataFrame:
    counts, moments, diagnostics = counts_of(history), fit.moments(), fit.diagnostics
    draws = fit.sample(draws_for(history.n_arms), np.random.default_rng(0))
    table = {"pulls": pulls_per_arm(history)}
    for name, (low, high) in fit.quantiles(
        draws, np.array([1 - interval, 1 + interval]) / 2
    ).items():
        mean, sd = moments[name]
        table |= {f"{name}_mean": mean, f"{name}_sd": sd, f"{name}_low": low, f"{name}_high": high}
    if draws.active_p01 is not None:
        table |= _effect(draws, counts, interval)
    if diagnostics is not None and not np.isnan(diagnostics.ess).all():
        table |= {"r_hat": diagnostics.r_hat, "ess": diagnostics.ess}
    flags = _uninformed(_before_data(method), moments, counts)
    names = np.array(list(flags))
    rows = np.stack(list(flags.values()), axis=1)
    table["uninformed"] = np.array([", ".join(names[row]) for row in rows])
    table["two_modes"] = has_two_modes(draws)
    return pd.DataFrame(table, index=pd.Index(labels(history), name="arm"))


def summarise_population(method: Method, fit: Fit, interval: float) -> pd.DataFrame:
    population, rows = method.model.population, {}
    if not population or not fit.latent:
        raise ValueError("only a HierarchicalPrior, fitted by a built-in method, has a population")
    for trait in population.traits:
        draws = [fit.latent[f"{trait}_loc"], fit.latent[f"{trait}_scale"]]
        draws += list(np.moveaxis(fit.latent[f"{trait}_slope"], -1, 0)) if population.terms else []
        for term, x in zip(["(average)", "(spread)", *population.terms], draws, strict=True):
            ends = np.quantile(x, [(1 - interval) / 2, (1 + interval) / 2])
            rows[trait, term] = x.mean(), x.std(), *ends
    index = pd.MultiIndex.from_tuples(rows, names=["trait", "term"])
    return pd.DataFrame(rows.values(), index, ["mean", "sd", "low", "high"])


def _effect(draws: Arms, counts: Counts, interval: float) -> dict[str, Array]:
    gain = pull_gain(draws, draws.stationary)
    low, high = np.quantile(gain, [(1 - interval) / 2, (1 + interval) / 2], axis=0)
    pulled = (counts.last < UNSEEN) | _blind(counts)
    rested = (counts.last != UNSEEN) & (counts.memory.folded().rest > _blind(counts))
    unknown = [counts.per_arm(pulled) == 0, counts.per_arm(rested) == 0]
    return {
        "effect_mean": gain.mean(axis=0),
        "effect_sd": gain.std(axis=0),
        "effect_low": low,
        "effect_high": high,
        "effect_unknown": np.select(unknown, ["never pulled", "always pulled"], ""),
    }


def _blind(counts: Counts) -> Array:
    """The pulls without a reading before each kind of reading."""
    return 0 if counts.memory.blind is None else (counts.memory.blind >= 0).sum(axis=0)


def doubt_on_errors(model: Model, fit: Fit, history: History) -> str:
    """A warning if most arms' readings leave their total error rate nearly as unknown as it was."""
    if not (model.noisy and model.generative and len(read := np.unique(history.readings.arm))):
        return ""
    rng, n = np.random.default_rng(0), draws_for(10 * model.n_arms, 400)
    before, after = (np.add(*errors(x.sample(n, rng))).var(axis=0)[read] for x in (model, fit))
    if np.mean((after > 0.6 * before) & (before > 1e-9)) <= 0.5:
        return ""
    return (
        "For most arms the log is too sparse or short to tell reading errors from changes of "
        "state, so the prior is doing that work. More readings in consecutive rounds would help."
    )


def _before_data(method: Method) -> Moments | None:
    """The prior's moments, unless it has none to be found."""
    model, rng = method.model, np.random.default_rng(0)
    if model.generative:
        alike = not (model.marks or (model.population and model.population.design))
        model = Model(model.prior, 1) if alike else model
        draws = model.sample(draws_for(10 * model.n_arms), rng)
        return {name: (x.mean(axis=0), x.std(axis=0)) for name, x in parameters(draws).items()}
    try:
        return method.fit(no_history(model.n_arms), rng).moments()
    except FitError:
        return None


def _uninformed(prior: Moments | None, moments: Moments, counts: Counts) -> dict[str, Mask]:
    """Parameters that no pull bears on, or whose posterior is much like their prior."""
    seen, blind = counts.last != UNSEEN, _blind(counts) > 0
    bearing = {
        "initial": ~seen,
        "active_p01": (counts.last == 0) | blind,
        "active_p11": (counts.last == 1) | blind,
        **dict.fromkeys(ERRORS, True),
    }
    passive = counts.memory.folded().rest > _blind(counts) if "active_p01" in moments else True
    flags = {}
    for name, (mean, sd) in moments.items():
        before, spread = prior[name] if prior else (0, 0)
        unmoved = (sd > 0.9 * spread) & (np.abs(mean - before) < 0.3 * spread)
        flags[name] = unmoved | (counts.per_arm(bearing.get(name, passive)) == 0)
    return flags
