"""Which prior predicts a log best."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..inference.evidence import Cloud, Stretches, of_finite, of_own_prior
from ..inference.methods import as_method
from ..model.arrays import Array
from ..model.checks import as_rng, require_type
from ..model.finite import GridPrior, PersistentPrior
from ..model.history import History, as_history, from_pulls, labels
from ..model.model import Model
from ..model.priors import BetaPrior, Prior, for_arms
from .chunks import Progress, check_progress

_MOST_ARMS, _MOST_READINGS, _LEAST_READINGS = 200, 200_000, 8


def compare_priors(
    history: History,
    priors: Mapping[str, Prior] | None = None,
    seed: int = 0,
    *,
    action_dependent: bool = False,
    learn_initial: bool = False,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """Rank the built-in priors, with reading errors and without, and your own `priors` by name.

    A prior's `score` is the sum of the log probabilities that it gives each reading, knowing only
    those before. Without `priors`, a log of over 200 arms or 200,000 readings is scored on a random
    sample of its arms. The two flags apply to the built-in priors.

    Returns:
        A row for each prior, best first: `score` and its standard error `se`; how far it is
        `behind` the best, with the paired `behind_se`; and the `readings` scored. The errors come
        from the spread over 32 stretches of the log.
    """
    history, rng, priors = as_history(history), as_rng(seed), {} if priors is None else priors
    check_progress(progress)
    require_type("priors", priors, Mapping, "a dict of priors by name")
    if len(history.readings.arm) < _LEAST_READINGS:
        raise ValueError(f"comparing priors needs at least {_LEAST_READINGS} readings")
    own = {
        name: as_method(for_arms(prior, history), history.n_arms, "auto", data=history)
        for name, prior in priors.items()
    }
    if own and history.n_arms > 5 * _MOST_ARMS:
        raise ValueError(f"a prior of your own can be compared on at most {5 * _MOST_ARMS:,} arms")
    data = Stretches(history if own else _sample_of(history, rng), rng)
    found: dict[str, Array] = {}

    def add(name: str, running: Array) -> None:
        if name in found:
            raise ValueError(f"priors has the name {name!r}, which is a built-in prior's")
        found[name] = running
        if progress:
            progress(len(found), 8 + len(own))

    for noisy, suffix in ((False, ""), (True, ", noisy")):
        flags = {"action_dependent": action_dependent, "learn_initial": learn_initial}
        for name, kind in (("grid", GridPrior), ("persistent", PersistentPrior)):
            add(
                name + suffix,
                of_finite(data, Model(kind(**flags, noisy=noisy), data.history.n_arms)),
            )
        cloud = Cloud(data, BetaPrior((1, 1), (1, 1), action_dependent, learn_initial, noisy))
        add("beta" + suffix, cloud.of_beta())
        add("hierarchical" + suffix, cloud.of_hierarchical())
    for name, method in own.items():
        add(name, of_own_prior(data, method))

    running = pd.DataFrame(found)
    score, parts = running.iloc[-1], running - running.shift(fill_value=0)
    table = {
        "score": score,
        "se": parts.std() * np.sqrt(data.n),
        "behind": score.max() - score,
        "behind_se": parts.sub(parts[score.idxmax()], axis=0).std() * np.sqrt(data.n),
        "readings": len(data.history.readings.arm),
    }
    return pd.DataFrame(table).sort_values("behind", kind="stable").rename_axis("prior")


def _sample_of(history: History, rng: np.random.Generator) -> History:
    readings = np.bincount(history.readings.arm, minlength=history.n_arms)
    order = rng.permutation(np.flatnonzero(readings))[:_MOST_ARMS]
    arms = np.sort(order[: max(np.searchsorted(readings[order].cumsum(), _MOST_READINGS), 1)])
    kept = np.isin(history.events.arm, arms)
    events = history.events.take(kept)
    events = events._replace(arm=np.searchsorted(arms, events.arm))
    shape, names = (*history.shape[:2], len(arms)), np.array(labels(history))[arms].tolist()
    return from_pulls(events, shape, history.elapsed, names, history.acted[kept])
