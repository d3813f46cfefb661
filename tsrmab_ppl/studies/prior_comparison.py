"""Which prior predicts a log best."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import pandas as pd

from ..base.checks import as_rng, require_type
from ..base.progress import ProgressChoice, showing
from ..inference.checks.evidence import (
    RunningEvidence,
    Stretches,
    TraitSample,
    evidence_of_finite_prior,
    evidence_of_own_prior,
)
from ..inference.checks.stationarity import could_show_drift
from ..inference.methods.interface import Method
from ..inference.methods.pooled.evidence import evidence_with_drift
from ..inference.methods.table import as_method
from ..model.history import (
    History,
    is_given,
    rounds_played,
    sample_of_arms,
)
from ..model.program import Prior, for_arms
from ..model.tabular_history import AnyHistory, as_log, state_set_of
from ..priors.beta import BetaPrior
from ..priors.builtin import PRIORS_BY_FLAG, TABULAR_PRIORS
from ..priors.checked import CheckedPrior
from ..priors.hierarchical import HierarchicalPrior

_MOST_SAMPLED_ARMS = 200
_MOST_SAMPLED_READINGS = 200_000
_MOST_ARMS_FOR_OWN = 1000
_FEWEST_READINGS = 8
_N_BUILT_IN = 8
_MOST_ROUNDS_FOR_DRIFT = 300

DRIFT_NAME = "hierarchical, drift"


def compare_priors(
    history: AnyHistory,
    priors: Mapping[str, Prior] | None = None,
    seed: int = 0,
    *,
    action_dependent: bool = False,
    learn_initial: bool = False,
    progress: ProgressChoice = None,
    drift: bool | None = None,
) -> pd.DataFrame:
    """Rank the built-in priors, with reading errors and without, and your own `priors` by name.

    A prior's `score` is the sum of the log probabilities that it gives each reading, knowing only
    those before. Without `priors`, a log of over 200 arms or 200,000 readings is scored on a random
    sample of its arms. `action_dependent` and `learn_initial` apply to the built-in priors.
    `drift` says whether to score "hierarchical, drift" too. By default that is done for one
    unbroken run of 6 to 300 rounds and at least 20 arms.

    A tabular history is scored under "dirichlet" and "hierarchical", given its first readings.

    Returns:
        A row for each prior, best first: `score` and its standard error `se`; how far it is
        `behind` the best, with the paired `behind_se`; and the `readings` scored. The errors come
        from the spread over 32 stretches of the log.
    """
    history = as_log(history)
    if history.state_set and (action_dependent or learn_initial or drift):
        raise ValueError(
            "action_dependent, learn_initial and drift shape the two-state priors only"
        )
    if history.n_actions > 2 and not history.state_set:
        raise ValueError(
            "the two-state priors are compared on grids, which have two actions; compare them with "
            "all contacts as one pull (--pull), or give the states with --state"
        )
    rng = as_rng(seed)
    priors = {} if priors is None else priors
    require_type("priors", priors, Mapping, "a dict of priors by name")
    if np.sum(~is_given(history)) < _FEWEST_READINGS:
        raise ValueError(f"comparing priors needs at least {_FEWEST_READINGS} readings")
    own = {
        name: as_method(for_arms(prior, history), history.n_arms, "auto", data=history)
        for name, prior in priors.items()
    }
    if own and history.n_arms > _MOST_ARMS_FOR_OWN:
        raise ValueError(
            f"a prior of your own can be compared on at most {_MOST_ARMS_FOR_OWN:,} arms"
        )

    if not own:
        history = sample_of_arms(history, _MOST_SAMPLED_ARMS, _MOST_SAMPLED_READINGS, rng)
    if drift is None and not history.state_set:
        drift = could_show_drift(history) and rounds_played(history) <= _MOST_ROUNDS_FOR_DRIFT
    others = list(own.items())
    if drift:
        drifting = for_arms(HierarchicalPrior(action_dependent, learn_initial, drift=True), history)
        others.insert(0, (DRIFT_NAME, as_method(drifting, history.n_arms, "auto", data=history)))
    data = Stretches(history, rng)
    if history.state_set:
        others = [*_tabular_methods(history, own.values()), *others]
    n_built_in = 0 if history.state_set else _N_BUILT_IN
    scored = itertools.chain(
        _score_built_in(data, action_dependent, learn_initial) if n_built_in else (),
        ((name, _score_by_method(data, method)) for name, method in others),
    )
    running_scores: dict[str, np.ndarray] = {}
    with showing(progress, "Comparing priors") as shown:
        for name, running in scored:
            if name in running_scores:
                raise ValueError(f"priors has the name {name!r}, which is a built-in prior's")
            running_scores[name] = running
            shown.progress(len(running_scores), n_built_in + len(others))
    return _ranking(pd.DataFrame(running_scores), len(data.history.readings.arm))


def _tabular_methods(history: History, own: Iterable[Method]) -> Iterator[tuple[str, Method]]:
    """The built-in priors, on as many states as the history or the user's priors have."""
    sizes = [method.prior.outline.n_readings for method in own]
    n_states = len(state_set_of(history).names or ()) or max(
        history.readings.reward.max() + 1, 2, *sizes
    )
    for name in ("dirichlet", "hierarchical"):
        prior = TABULAR_PRIORS[name](n_states, n_actions=history.n_actions)
        yield name, as_method(prior, history.n_arms, "auto", data=history)


def _score_by_method(data: Stretches, method: Method) -> RunningEvidence:
    if method.prior.drifts:
        return evidence_with_drift(method.prior, data.history, data.of_reading, data.rng)
    return evidence_of_own_prior(data, method)


def _score_built_in(
    data: Stretches, action_dependent: bool, learn_initial: bool
) -> Iterator[tuple[str, RunningEvidence]]:
    for noisy, suffix in ((False, ""), (True, ", noisy")):
        flags = {
            "action_dependent": action_dependent,
            "learn_initial": learn_initial,
            "noisy": noisy,
        }
        for name in ("grid", "persistent"):
            prior = CheckedPrior(PRIORS_BY_FLAG[name](**flags), data.history.n_arms)
            yield name + suffix, evidence_of_finite_prior(data, prior)
        sample = TraitSample(data, BetaPrior((1, 1), (1, 1), **flags))
        yield "beta" + suffix, sample.evidence_of_beta()
        yield "hierarchical" + suffix, sample.evidence_of_hierarchical()


def _ranking(running: pd.DataFrame, n_readings: int) -> pd.DataFrame:
    """From each prior's score up to the end of each stretch."""
    score = running.iloc[-1]
    by_stretch = running - running.shift(fill_value=0)
    against_best = by_stretch.sub(by_stretch[score.idxmax()], axis=0)
    table = {
        "score": score,
        "se": by_stretch.std() * np.sqrt(len(running)),
        "behind": score.max() - score,
        "behind_se": against_best.std() * np.sqrt(len(running)),
        "readings": n_readings,
    }
    return pd.DataFrame(table).sort_values("behind", kind="stable").rename_axis("prior")
