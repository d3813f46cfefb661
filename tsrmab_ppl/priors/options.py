"""What the built-in priors share: their options, and their arguments as plain data."""

from __future__ import annotations

import copy
import dataclasses
import json
from dataclasses import fields
from functools import cached_property
from typing import Any, Protocol, TypeVar, cast

import numpy as np
import pandas as pd

from ..base.checks import counted, some
from ..base.display import MOST_ROWS, card
from ..base.source_digests import digest
from ..model.arms import ERRORS, chain_names, parameters
from ..model.history import History

_Prior = TypeVar("_Prior")


class HasOptions(Protocol):
    @property
    def action_dependent(self) -> bool: ...
    @property
    def learn_initial(self) -> bool: ...
    @property
    def noisy(self) -> bool: ...


def learned_parameters(prior: HasOptions) -> tuple[str, ...]:
    """The parameters that a built-in prior leaves unknown."""
    names = ["p01", "p11"]
    if prior.action_dependent:
        for action in range(1, n_actions_of(prior)):
            names += chain_names(action)
    if prior.learn_initial:
        names.append("initial")
    if prior.noisy:
        names += ERRORS
    return tuple(names)


def n_actions_of(prior: object) -> int:
    """Of a built-in two-state prior: those of the history that it was matched to."""
    return vars(prior).get("_n_actions", 2)


def with_actions_of(prior: _Prior, history: History) -> _Prior:
    if history.n_actions == n_actions_of(prior):
        return prior
    matched = copy.copy(prior)
    vars(matched).pop("population", None)  # It is cached.
    vars(matched).update(_n_actions=history.n_actions)
    return matched


def upper_limit(parameter: str) -> float:
    """A learned error rate stays below a half, since swapped states would fit as well."""
    return 0.5 if parameter in ERRORS else 1.0


def plain_arguments(prior: object) -> dict[str, Any]:
    """A built-in prior's arguments, in data that JSON can hold."""
    assert dataclasses.is_dataclass(prior)
    arguments = {argument.name: getattr(prior, argument.name) for argument in fields(prior)}
    if arguments.get("drift") is False:
        del arguments[
            "drift"
        ]  # Saved files of the first two formats describe the prior without it.
    if arguments.get("n_actions") == 2:  # Likewise those of the first three.
        del arguments["n_actions"]
    if "points" in arguments:
        points = parameters(arguments["points"])
        arguments["points"] = {name: values.tolist() for name, values in points.items()}
    for name in arguments.keys() & {"concentration", "emissions"}:
        arguments[name] = np.asarray(arguments[name]).tolist()
    if (frame := arguments.pop("covariates", None)) is not None:
        arguments["covariates"] = {"index": frame.index.tolist(), "data": frame.to_dict("list")}
    return arguments


class Displayed:
    """A built-in prior's short forms: its arguments, without those that are at their defaults."""

    def _arguments(self) -> dict[str, str]:
        assert dataclasses.is_dataclass(self)
        return {argument.name: _short(getattr(self, argument.name)) for argument in fields(self)}

    def __repr__(self) -> str:
        assert dataclasses.is_dataclass(self)
        defaults = {argument.name: _short(argument.default) for argument in fields(self)}
        changed = [f"{name}={x}" for name, x in self._arguments().items() if x != defaults[name]]
        return f"{type(self).__name__}({', '.join(changed)})"

    def _repr_html_(self) -> str:
        arguments = {name: x for name, x in self._arguments().items() if x != "None"}
        learns = (
            {}
            if "points" in arguments
            else {"learns": ", ".join(learned_parameters(cast(HasOptions, self)))}
        )
        return card(type(self).__name__, learns | arguments)


def _short(value: object) -> str:
    if isinstance(value, pd.DataFrame):
        return f"<{counted(len(value), 'arm')}: {some(list(value.columns))}>"
    if isinstance(value, tuple):
        return f"({some([f'{number:g}' for number in value], MOST_ROWS)})"
    return repr(value)


class EqualByContent:
    """Equality for a prior that holds arrays."""

    @cached_property
    def _content(self) -> str:
        return digest(json.dumps(plain_arguments(self), default=hash).encode())

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)
