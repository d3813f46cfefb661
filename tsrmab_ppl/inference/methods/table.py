"""The methods by name, and which can use a prior."""

from __future__ import annotations

from typing import TypeAlias, cast

import numpy as np
from numpyro.infer.autoguide import AutoGuide
from numpyro.infer.mcmc import MCMCKernel

from ...base.checks import as_choice, as_optional_count
from ...model.counts import counts_of
from ...model.history import History, StateSet, readings_differ_from_pulls, times_of
from ...model.program import Prior
from ...model.rules import Rules
from ...priors.beta import Shapes
from ...priors.checked import CheckedPrior
from ...priors.trend import FEWEST_ROUNDS
from .any_numpyro.guide import GuideMethod
from .any_numpyro.kernel import KernelMethod
from .any_numpyro.shared import Builder, NumPyroClass, class_behind
from .conjugate import Conjugate, ConjugateOrNuts, has_too_many_gaps
from .custom import CustomMethod, DrawFunction
from .exact import Exact
from .interface import ChosenLength, Method
from .mcmc.nuts import Nuts
from .pooled.method import Pooled
from .quadrature.conjugate import readings_separate
from .quadrature.method import Quadrature
from .variational import Laplace, Svi

MethodChoice: TypeAlias = str | NumPyroClass | DrawFunction

METHODS: dict[str, type[Method]] = {
    method.name: method for method in (Exact, Pooled, Nuts, Quadrature, Laplace, Svi)
}
"""In order of preference, so add a new one at the end. `usable_methods` has the exceptions."""


_FOR_TWO_STATES = {
    Quadrature.name: "it integrates over a few parameters, and a tabular arm has many",
    Pooled.name: "it integrates each arm out over a few traits, and a tabular arm has many",
}


def as_method(
    prior: Prior,
    n_arms: int,
    method: MethodChoice,
    draws: object = None,
    chains: object = None,
    warmup: object = None,
    data: History | Rules | None = None,
    state_set: StateSet | None = None,
) -> Method:
    """Check a prior, and that `method` can use it on these `data`, or on those of these rules.

    The arms are tabular if there is a `state_set`, here or in the data. Rules then promise that
    every state will be read.
    """
    length = ChosenLength(
        as_optional_count("draws", draws, least=4),
        as_optional_count("chains", chains),
        as_optional_count("warmup", warmup, least=0),
    )
    checked = CheckedPrior(
        prior, n_arms, data.state_set if isinstance(data, History) else state_set
    )
    if isinstance(data, History):
        checked.reading(data)
    if checked.drifts and isinstance(data, History):
        _require_room_for_trend(data)
    if not isinstance(method, str) and (callable(method) or isinstance(method, MCMCKernel)):
        return _users_method(checked, length, method)
    as_choice("method", method, ("auto", *METHODS))
    if checked.state_set and method in _FOR_TWO_STATES:
        raise ValueError(
            f"method '{method}' is for two states: {_FOR_TWO_STATES[method]}; use 'nuts'"
        )
    if checked.state_set and method in ("auto", Conjugate.name):
        if Conjugate.accepts(checked):
            is_exact = method != "auto" or _has_few_gaps(checked, data)
            return (Conjugate if is_exact else ConjugateOrNuts)(checked, length)
        if method != "auto":
            raise ValueError(f"method 'exact' needs {Conjugate.needs}; use 'nuts'")
    usable = usable_methods(checked, data)
    if not usable:
        raise ValueError(
            f"no built-in method can use this prior, because {checked.obstacle}. Make its sites "
            "all continuous (MixtureSameFamily sums a choice out), or all finite choices of single "
            "arms; or give a sampler of your own as method="
        )
    if method not in ("auto", *usable):
        raise ValueError(
            f"method '{method}' needs {METHODS[method].needs}; with this prior use "
            + " or ".join(map(repr, usable))
        )
    return METHODS[usable[0] if method == "auto" else method](checked, length)


def _has_few_gaps(prior: CheckedPrior, data: History | Rules | None) -> bool:
    if isinstance(data, History):
        return not has_too_many_gaps(prior, data).any()
    return data is not None


def _require_room_for_trend(history: History) -> None:
    n_rounds = len(np.unique(times_of(history.readings, history)))
    if n_rounds < FEWEST_ROUNDS:
        raise ValueError(
            f"this log is too short for a trend: drift needs readings in at least {FEWEST_ROUNDS} "
            f"rounds, and it has them in {n_rounds}"
        )


def _users_method(
    prior: CheckedPrior, length: ChosenLength, method: NumPyroClass | DrawFunction
) -> Method:
    if isinstance(method, MCMCKernel | AutoGuide):
        name = type(method).__name__
        raise ValueError(
            f"method must be the class {name}, not an instance, which has a model already; give "
            f"its arguments with functools.partial({name}, ...)"
        )
    cls = class_behind(method)
    if cls is None or not issubclass(cls, MCMCKernel | AutoGuide):
        if prior.drifts:
            raise ValueError(
                "a function as method gives only the arms' parameters, and drift has a trend too; "
                "sample collapsed_bandit, and give its draws to from_draws"
            )
        return CustomMethod(prior, length, method)
    builder = Builder(cast(NumPyroClass, method))
    chosen = (KernelMethod if issubclass(cls, MCMCKernel) else GuideMethod)(prior, length, builder)
    chosen.require_usable()
    return chosen


def usable_methods(prior: CheckedPrior, data: History | Rules | None = None) -> list[str]:
    """Their names, with the default first.

    Where every state is seen, quadrature takes any Beta prior with exact readings, and comes first.
    """
    usable = [name for name, method in METHODS.items() if method.accepts(prior)]
    usable.sort(key=lambda name: not METHODS[name].is_default(prior))
    if isinstance(data, History):
        usable.sort(key=lambda name: not METHODS[name].suits(data))
    if prior.shapes and _sees_every_state(prior.shapes, data):
        return list(dict.fromkeys([Quadrature.name, *usable]))
    return usable


def _sees_every_state(shapes: Shapes, data: History | Rules | None) -> bool:
    if isinstance(data, History):
        return readings_differ_from_pulls(data) and readings_separate(shapes, counts_of(data))
    return data is not None and data.see == "all"
