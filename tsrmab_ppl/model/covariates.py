"""What is known about each arm, as the columns of a regression."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from .arrays import Array
from .checks import require_type, some

MOST_COVARIATES = 30
MOST_TERMS = 100
_LEAST_MEMBERS = 5
_ID = re.compile(r"(^|[\W_])(id|no|nr|number|code|phone|mobile|tel)$|^(row|index)$", re.I)


class Design(NamedTuple):
    """A number gives one term, in standard deviations. A category gives one for each level."""

    matrix: Array
    """Shaped (arm, term), and 0 for the average arm."""
    terms: list[str]
    covariate: Array
    """For each term, the number of its covariate."""
    contrast: Array
    """Makes the slopes of a category's levels relative to the average arm."""
    used: dict[str, str]
    """How each covariate was read."""
    left_out: dict[str, str]
    """Why each other column was not."""


def as_covariates(frame: Any) -> pd.DataFrame:
    """A copy that holds only floats and text, with NaN or "" for a blank."""
    require_type("covariates", frame, pd.DataFrame, "a DataFrame with a row per arm")
    if not (names := frame.columns.map(str)).is_unique:
        raise ValueError(f"covariates has the column {names[names.duplicated()][0]!r} twice")
    if not (index := frame.index.map(str)).is_unique:
        raise ValueError(f"covariates has the arm {index[index.duplicated()][0]!r} twice")
    columns = {name: _plain(name, frame.iloc[:, i]) for i, name in enumerate(names)}
    return pd.DataFrame(columns, frame.index if _is_unnamed(frame) else index)


def _is_unnamed(frame: pd.DataFrame) -> bool:
    return frame.index.dtype.kind in "iu" and frame.index.equals(pd.RangeIndex(len(frame)))


def _plain(name: str, values: pd.Series) -> Array:
    values = values.infer_objects()
    if values.dtype.kind in "mM":
        values = (values - values.min()) / pd.Timedelta(days=1)
    if values.dtype.kind not in "iuf":
        texts = [" ".join(str(x).split()) for x in values]
        return np.where(values.isna(), "", np.array(texts, dtype=object))
    if np.isinf(numbers := values.to_numpy(float, na_value=np.nan)).any():
        raise ValueError(f"covariate {name!r} has an infinite value")
    return numbers


def in_order(frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """The rows for these arms: by name, or by position if the frame has no index of its own."""
    rows = frame.index.map(str).get_indexer(names)
    if (rows >= 0).all():
        return frame.iloc[rows].set_axis(list(names))
    if _is_unnamed(frame):
        return frame
    absent = [repr(names[k]) for k in np.flatnonzero(rows < 0).tolist()]
    raise ValueError(
        f"covariates has no row for arm {some(absent)}; its index must hold the arms' names, or be "
        "0, 1, 2, ... with the rows in the arms' order"
    )


def design_of(frame: pd.DataFrame) -> Design:
    left_out = {name: why for name in frame if (why := _uselessness(name, frame[name]))}
    kept = frame.drop(columns=list(left_out))
    if len(kept.columns) > MOST_COVARIATES:
        raise ValueError(
            f"there are {len(kept.columns)} covariates; the limit is {MOST_COVARIATES}"
        )
    # Arms of which nothing is known, as when they have left a roster, share one term.
    known = (kept.notna() & (kept != "")).any(axis=1).to_numpy()
    parts = [(_number if x.dtype.kind == "f" else _category)(n, x) for n, x in kept[known].items()]
    sizes = [len(part.terms) for part in parts]
    if sum(sizes) > MOST_TERMS:
        raise _too_many(sum(sizes), kept.columns[np.argmax(sizes)])
    matrix = np.zeros((len(frame), sum(sizes)))
    if parts:
        matrix[known] = np.hstack([part.columns - part.columns.mean(axis=0) for part in parts])
    if parts and np.sum(~known) >= _LEAST_MEMBERS:
        matrix, sizes = np.c_[matrix, ~known], [*sizes, 1]
        parts.append(_Part(None, ["(all blank)"], np.eye(1), ""))
    return Design(
        matrix,
        [term for part in parts for term in part.terms],
        np.repeat(np.arange(len(parts)), sizes),
        block_diag(np.empty((0, 0)), *(part.contrast for part in parts)),
        {name: part.reading for name, part in zip(kept, parts, strict=False)},
        left_out,
    )


def _too_many(terms: int, largest: str) -> ValueError:
    return ValueError(
        f"the covariates have {terms:,} or more numbers and levels in all, and the limit is "
        f"{MOST_TERMS}; merge the levels of {largest!r}, or leave it out"
    )


def _uselessness(name: str, values: pd.Series) -> str:
    filled = values[values.notna() & (values != "")]
    distinct = filled.nunique()
    if distinct < 2:
        return "is constant" if distinct else "is blank"
    if values.dtype.kind != "f":
        few = filled.value_counts().max() < min(_LEAST_MEMBERS, 2 + len(filled) // 20)
        return "is an id or free text" * bool(few or distinct > max(len(filled) / 2, 10))
    if distinct < 0.98 * len(filled) or (filled % 1).any():
        return ""
    serial = distinct >= 20 and (np.ptp(filled) < 1.5 * distinct or filled.min() >= 1e7)
    return "is an id" * bool(serial or _ID.search(re.sub("(?<=[a-z])(?=[A-Z])", " ", name)))


class _Part(NamedTuple):
    columns: Array
    terms: list[str]
    contrast: Array
    reading: str


def _number(name: str, values: pd.Series) -> _Part:
    """A wild value is drawn in. A blank is the mean, and has a term of its own if it is common."""
    blank, values = values.isna().to_numpy(), values / values.abs().max()
    low, high = values.quantile([0.05, 0.95])
    if high > low:
        values = values.clip(2 * low - high, 2 * high - low)
    columns = [((values - values.mean()) / values.std(ddof=0)).fillna(0).to_numpy()]
    columns += [blank] * bool(blank.sum() >= _LEAST_MEMBERS)
    terms = [name, f"{name}: blank"][: len(columns)]
    reading = "a number" + f", {blank.sum():,} blank" * bool(blank.any())
    return _Part(np.transpose(columns), terms, np.eye(len(terms)), reading)


def _category(name: str, values: pd.Series) -> _Part:
    """Spellings that differ in case are one level. Two or more rare levels are merged."""
    keys = values.str.casefold()
    levels = values.groupby(keys).transform("first").replace("", "(blank)")
    rare = levels.map(levels.value_counts()) < min(_LEAST_MEMBERS, len(levels) // 20)
    merged = levels[rare].nunique()
    codes, found = pd.factorize(levels.mask(rare & (merged > 1), "(rare)"), sort=True)
    if len(found) > MOST_TERMS:
        raise _too_many(len(found), name)
    columns = codes[:, None] == np.arange(len(found))
    reading = f"{len(found)} levels" + f", of which one merges {merged} rare ones" * (merged > 1)
    contrast = np.eye(len(found)) - columns.mean(axis=0)
    return _Part(columns, [f"{name}: {level}" for level in found], contrast, reading)
