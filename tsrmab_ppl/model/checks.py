"""Checks on input. Each error names the argument and the value."""

from collections.abc import Collection, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from .arrays import Array


def as_numbers(name: str, values: Any) -> Array:
    """A float64 copy of `values`, with NaN for masked entries."""
    try:
        if isinstance(values, pd.DataFrame | pd.Series) and np.asarray(values).dtype == object:
            values = np.where(values.isna(), np.nan, values)
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(np.float64), np.nan)
        return np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a regular array of numbers: {error}") from None


def require(name: str, values: Array, valid: Array, rule: str) -> None:
    """Refuse the first of `values` that is not `valid`."""
    if not np.all(valid):
        position = tuple(int(i) for i in np.argwhere(~np.asarray(valid))[0])
        place = f"{name}{list(position)}" if position else name
        raise ValueError(f"{name} must be {rule}, but {place} is {values[position]}")


def as_probabilities(name: str, values: Any) -> Array:
    values = as_numbers(name, values)
    require(name, values, (values >= 0) & (values <= 1), "a probability in [0, 1]")
    return values


def as_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def as_optional_count(name: str, value: Any, least: int = 1) -> int | None:
    return None if value is None else as_count(name, value, least)


def as_finite(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not np.isfinite(float(value)):
        raise ValueError(f"{name} must be a finite number, not {value!r}")
    return float(value)


def as_fraction(name: str, value: Any) -> float:
    if not 0 < as_finite(name, value) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {value!r}")
    return float(value)


def as_seed(seed: Any) -> int:
    return as_count("seed", seed, least=0)


def as_rng(seed: Any) -> np.random.Generator:
    return np.random.default_rng(as_seed(seed))


def as_budget(budget: Any, n_arms: int) -> int:
    if as_count("budget", budget) > n_arms:
        raise ValueError(f"budget must be between 1 and the {n_arms} arms, not {budget}")
    return int(budget)


def as_choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return value


def require_type(name: str, value: Any, kind: Any, what: str) -> None:
    if not isinstance(value, kind):
        raise ValueError(f"{name} must be {what}, not {type(value).__name__}")


def counted(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'s' * (n != 1)}"


def some(names: Sequence[Any], most: int = 6) -> str:
    """The first few of `names`, for a message."""
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(str(name) for name in names[:most]) + rest
