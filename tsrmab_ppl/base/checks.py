"""Checks on input. Each error names the argument and the value."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from numbers import Integral, Real
from types import UnionType

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .arrays import Array

MOST_CELLS = 300_000_000
"""Of any one array: 2.4 GB in double precision."""


def as_numbers(name: str, values: object) -> np.ndarray:
    """A float64 copy of `values`, with NaN for masked entries."""
    try:
        if isinstance(values, pd.DataFrame | pd.Series) and np.asarray(values).dtype == object:
            values = np.where(values.isna(), np.nan, values)
        if isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(np.float64), np.nan)
        return np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a regular array of numbers: {error}") from None


def require(name: str, values: Array, valid: ArrayLike, rule: str) -> None:
    """Refuse the first of `values` that is not `valid`."""
    valid = np.asarray(valid, dtype=bool)
    if not valid.all():
        position = tuple(int(i) for i in np.argwhere(~valid)[0])
        place = f"{name}{list(position)}" if position else name
        raise ValueError(f"{name} must be {rule}, but {place} is {values[position]}")


def as_probabilities(name: str, values: object) -> np.ndarray:
    numbers = as_numbers(name, values)
    require(name, numbers, (numbers >= 0) & (numbers <= 1), "a probability in [0, 1]")
    return numbers


def as_count(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def as_optional_count(name: str, value: object, least: int = 1) -> int | None:
    return None if value is None else as_count(name, value, least)


def as_finite(name: str, value: object) -> float:
    if not isinstance(value, Real) or not np.isfinite(float(value)):
        raise ValueError(f"{name} must be a finite number, not {value!r}")
    return float(value)


def as_fraction(name: str, value: object) -> float:
    number = as_finite(name, value)
    if not 0 < number < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {value!r}")
    return number


def as_seed(seed: object) -> int:
    return as_count("seed", seed, least=0)


def as_rng(seed: object) -> np.random.Generator:
    return np.random.default_rng(as_seed(seed))


def as_budget(budget: object, n_arms: int) -> int:
    pulls = as_count("budget", budget)
    if pulls > n_arms:
        raise ValueError(f"budget must be between 1 and the {n_arms} arms, not {budget}")
    return pulls


def as_choice(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return value


def require_type(name: str, value: object, expected: type | UnionType, what: str) -> None:
    if not isinstance(value, expected):
        raise ValueError(f"{name} must be {what}, not {type_name(value)}")


def type_name(value: object) -> str:
    """As the user knows it. Some classes of `tabular` have the name of a two-state one."""
    cls = type(value)
    is_tabular = cls.__module__.startswith("tsrmab_ppl.") and "tabular" in cls.__module__
    return f"tabular.{cls.__name__}" if is_tabular else cls.__name__


def check_cells(what: str, *shape: int) -> None:
    """Refuse to build an array that would not fit in memory."""
    if np.prod(shape, dtype=float) > MOST_CELLS:
        sizes = " x ".join(f"{size:,}" for size in shape)
        raise ValueError(f"{what} would have {sizes} cells; the limit is {MOST_CELLS:,}")


def counted(n: int, noun: str) -> str:
    """Such as "1 arm" or "2,000 arms"."""
    return f"1 {noun}" if n == 1 else f"{n:,} {noun}s"


def some(names: Sequence[object], most: int = 6) -> str:
    """The first few of `names`, for a message."""
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(str(name) for name in names[:most]) + rest
