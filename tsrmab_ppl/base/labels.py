"""Matching a pandas Series or DataFrame to the arms by its labels.

Every argument that holds a value for each arm goes through `rows_by_label`. Plain arrays and lists
are read by position. So are labels that say nothing but the position, such as the default index.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Hashable, Sequence
from typing import TypeAlias, TypeVar

import numpy as np
import pandas as pd

from .checks import some

Labels: TypeAlias = Sequence[str] | Sequence[int]
"""The arms' names, or if they have none, their numbers."""

_Values = TypeVar("_Values")

_ID_COLUMN = re.compile(
    r"(^|[\W_])(id|no|nr|number|index|arm|member|name|patient|client|participant|site)s?$", re.I
)
_MAY_LIST_OTHER_ARMS = ("covariates",)
_MAY_HAVE_ROW_NUMBERS = ("seen", "rewards", "pulled", "belief")
"""These often come as one round's slice of a long table."""
_FEWEST_FOR_CHANCE = 8
"""With fewer arms, a column of measurements could equal their numeric names by chance."""


def label_text(label: Hashable) -> str:
    """A label as an arm's name. An id that a blank cell has made a float is still that id."""
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return str(label)


def natural(name: str) -> tuple[list[int | str], str]:
    """A sort key that puts site2 before site10."""
    parts = re.split(r"(\d{1,30})", name.casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], name


def is_default(index: pd.Index) -> bool:
    """Whether the labels are 0, 1, 2, ..."""
    return index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index)))


def _arms_named(index: pd.Index, labels: Labels) -> np.ndarray:
    """The number of the arm that each entry names, or -1. The integer 7 can name the arm "007"."""
    number = {str(label): k for k, label in enumerate(labels)}
    if index.dtype.kind in "iuf":
        unpadded = pd.Series({name.lstrip("0") or "0": k for name, k in number.items()})
        if len(unpadded) == len(number):
            number |= unpadded.to_dict()
    return np.array([number.get(label_text(entry), -1) for entry in index], dtype=int)


def rows_by_label(
    argument: str, index: pd.Index, labels: Labels, arms: np.ndarray | None = None
) -> np.ndarray | None:
    """For each of `arms` (by default all), its place in `index`; None to read by position.

    `argument` is the name of the user's argument.
    """
    arms = np.arange(len(labels)) if arms is None else arms
    named = _arms_named(index, labels)
    arms_have_names = isinstance(labels[0], str)
    # The default index, and the arms' own positions, are labels that a plain array would get.
    is_positional = len(index) == len(arms) and (
        is_default(index) or (index.dtype.kind in "iu" and np.array_equal(index, arms))
    )
    wanted = np.isin(named, arms)
    allows_others = argument in _MAY_LIST_OTHER_ARMS and not is_default(index)
    if np.isin(arms, named).all() and (allows_others or wanted.all()):
        if (repeated := pd.Index(named).duplicated() & wanted).any():
            raise ValueError(f"{argument} has the arm {label_text(index[repeated][0])!r} twice")
        row_of_arm = np.empty(len(labels), dtype=int)
        row_of_arm[named[wanted]] = np.flatnonzero(wanted)
        rows = row_of_arm[arms]
        if is_positional and not np.array_equal(rows, np.arange(len(arms))):
            raise _ambiguous(argument, index, "the arms' labels or their positions")
        return rows
    if is_positional or is_default(index):
        return None

    if arms_have_names:
        may_be_row_numbers = index.dtype.kind in "iu" and argument in _MAY_HAVE_ROW_NUMBERS
        if not may_be_row_numbers or (named >= 0).any():
            raise _other_arms(
                argument, index, [labels[k] for k in arms.tolist()], np.isin(arms, named)
            )
        if not index.is_monotonic_increasing:  # Ascending ones are a slice of a longer table.
            raise _ambiguous(argument, index, "the arms' positions or leftover row numbers")
        return None
    if len(index) and (named >= 0).all():
        raise _other_arms(argument, index, list(arms), np.isin(arms, named))
    texts = [label_text(entry) for entry in index]
    if texts != sorted(texts, key=natural):
        warnings.warn(
            f"{argument} has the labels {some(texts)}, but the arms have no names to match them "
            "with, so it is read by position. Give the arms names, or pass its .to_numpy().",
            stacklevel=4,
        )
    return None


def _ambiguous(argument: str, index: pd.Index, readings: str) -> ValueError:
    return ValueError(
        f"the labels of {argument} ({some(list(index))}) could be {readings}, and the two differ. "
        "To match by label, give the arms' names as text; to match by position, pass its "
        ".to_numpy(), or .reset_index(drop=True) for covariates"
    )


def _other_arms(
    argument: str, index: pd.Index, wanted: list[Hashable], has: np.ndarray
) -> ValueError:
    absent = [repr(str(wanted[k])) for k in np.flatnonzero(~has)]
    lacking = f": it has no row for arm {some(absent)}" if absent else ""
    return ValueError(
        f"{argument} is for arms {some(list(index))}, not {some(wanted)}{lacking}. To match by "
        "label, use the arms' names; to match by position, use 0, 1, 2, ... or a plain array"
    )


def label_column(frame: pd.DataFrame, labels: Labels) -> Hashable | None:
    """The column that holds the names of most of the arms, or of most of its rows, if one does."""
    enough = min(len(frame), len(labels)) / 2
    names_are_telling = isinstance(labels[0], str) and len(labels) >= _FEWEST_FOR_CHANCE
    best, most = None, enough
    for name, values in frame.items():
        is_text = values.dtype.kind not in "biuf"
        if not (is_text or names_are_telling or _ID_COLUMN.search(str(name))):
            continue
        if values.nunique() < 0.9 * len(values):  # Names do not repeat; measurements do.
            continue
        named = _arms_named(pd.Index(values), labels)
        if (matches := len(np.unique(named[named >= 0]))) > most:
            best, most = name, matches
    return best


def labels_of_rows(
    argument: str, frame: pd.DataFrame, column: Hashable, labels: Labels
) -> pd.Index:
    """The labels in `column`, unless the frame's index names the arms too, and differently."""
    in_column = pd.Index([label_text(x) for x in frame[column]])
    if frame[column].dtype.kind in "iuf" and not is_default(pd.Index(frame[column])):
        in_column = pd.Index(frame[column])
    by_index, by_column = _arms_named(frame.index, labels), _arms_named(in_column, labels)
    has_row_numbers = frame.index.dtype.kind in "iu"
    if not has_row_numbers and (by_index >= 0).all() and not np.array_equal(by_index, by_column):
        raise ValueError(
            f"the index of {argument} and its column {column!r} both name the arms, and they "
            "differ; drop one of them"
        )
    return in_column


def by_label(
    argument: str, values: _Values, labels: Labels, arms: np.ndarray | None = None
) -> _Values:
    """`values` with its entries in the order of `arms`, if it has labels; otherwise as it is.

    A DataFrame has a column for each arm; or else a row for each, with their names in one column
    and the values in another.
    """
    if isinstance(values, pd.DataFrame) and values.shape[1] == 2:
        column = label_column(values, labels)
        if column is not None and not (_arms_named(values.columns, labels) >= 0).all():
            index = labels_of_rows(argument, values, column, labels)
            values = values.drop(columns=column).iloc[:, 0].set_axis(index)
    if isinstance(values, pd.Series):
        rows = rows_by_label(argument, values.index, labels, arms)
        return values if rows is None else values.iloc[rows]
    if isinstance(values, pd.DataFrame):
        columns = rows_by_label(argument, values.columns, labels, arms)
        return values if columns is None else values.iloc[:, columns]
    return values


def like(argument: str, values: _Values, model: object) -> _Values:
    """`values` in the order of `model`, if both are Series or both are DataFrames."""
    if not isinstance(values, pd.Series | pd.DataFrame) or type(model) is not type(values):
        return values
    ordered: pd.Series | pd.DataFrame = values
    for axis, (own, wanted) in enumerate(zip(values.axes, model.axes, strict=True)):
        if own.equals(wanted) or len(own) != len(wanted):
            continue
        names = [label_text(label) for label in wanted]
        are_related = (_arms_named(own, names) >= 0).any()
        labels = names if are_related and not is_default(wanted) else range(len(wanted))
        places = rows_by_label(argument, own, labels)
        if places is not None:
            ordered = ordered.take(places, axis=axis)
    return ordered


def require_rounds_in_order(argument: str, values: object) -> None:
    """A frame's rows are taken as consecutive rounds, so their labels must not say otherwise."""
    if not isinstance(values, pd.DataFrame) or len(values) < 2:
        return
    index = values.index
    if index.dtype.kind in "iu" and index.is_unique and not index.is_monotonic_increasing:
        raise ValueError(
            f"the rows of {argument} have the labels {some(list(index))}, and each row is taken as "
            "the next round. If those are the rounds, use .sort_index(); if the rows are in order, "
            "use .reset_index(drop=True)"
        )
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    are_iso_texts = index.inferred_type == "string" and index.str.match(r"\d{4}-\d\d-\d\d").all()
    if not (are_iso_texts or index.inferred_type in ("datetime64", "datetime", "date")):
        return
    instants = pd.to_datetime(index, utc=True, format="ISO8601", errors="coerce")
    clock = index.tz_localize(None) if isinstance(index, pd.DatetimeIndex) else instants
    scales = [instants.asi8, clock.asi8]
    if clock.day.nunique() == 1 or clock.is_month_end.all():
        scales.append(12 * clock.year + clock.month)
    # A mask may skip days, as a log of working days does. Readings must be evenly spaced.
    if argument == "rewards":
        if not any(np.ptp(gaps) == 0 < gaps[0] for gaps in map(np.diff, scales)):
            raise ValueError(
                "rewards has dates that are out of order or unevenly spaced, and History takes "
                "each row as the next round; use read_log(rewards), which reads the dates"
            )
    elif not instants.is_monotonic_increasing:
        raise ValueError(f"the rows of {argument} have dates out of order; use .sort_index()")
