"""What is known about each arm, as the columns of a regression."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from .arrays import Array
from .checks import require_type
from .labels import Labels, is_default, label_column, labels_of_rows, rows_by_label

MOST_COVARIATES = 30
MOST_TERMS = 100
_LEAST_MEMBERS = 5
_MARKING = 0.8
"""A term marks a group of arms if its correlation with being in the group is above this."""
_USUAL_CODES = (
    -9999,
    -999,
    -99,
    -88,
    -9,
    -8,
    -7,
    -1,
    88,
    98,
    99,
    777,
    888,
    997,
    998,
    999,
    9999,
    99999,
)
_MOST_CODES = 3
"""A column with more kinds of word than this is text, not numbers with codes among them."""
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
    unknown: Array
    """By arm, whether all its covariates are blank."""


def as_covariates(frame: Any) -> pd.DataFrame:
    """A copy that holds only floats and text, with NaN or "" for a blank."""
    require_type("covariates", frame, pd.DataFrame, "a DataFrame with a row per arm")
    if not (names := frame.columns.map(str)).is_unique:
        raise ValueError(f"covariates has the column {names[names.duplicated()][0]!r} twice")
    if not (index := frame.index.map(str)).is_unique:
        raise ValueError(f"covariates has the arm {index[index.duplicated()][0]!r} twice")
    columns = {name: _plain(name, frame.iloc[:, i]) for i, name in enumerate(names)}
    return pd.DataFrame(columns, frame.index if is_default(frame.index) else index)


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


def in_order(frame: pd.DataFrame, labels: Labels) -> pd.DataFrame:
    """The rows for these arms, in their order; `frame` itself if it needs no change."""
    column = label_column(frame, labels)
    index = _as_given(frame.index)
    if column is not None:
        index = labels_of_rows("covariates", frame.set_axis(index), column, labels)
        if not _uselessness(str(column), frame[column]):
            frame = frame.drop(columns=column)
    rows = rows_by_label("covariates", index, labels)
    if rows is None:
        return frame
    names = [str(label) for label in labels]
    is_in_order = np.array_equal(rows, np.arange(len(frame)))
    if is_in_order and (is_default(frame.index) or list(frame.index) == names):
        return frame
    return frame.iloc[rows].set_axis(names)


def _as_given(index: pd.Index) -> pd.Index:
    """Labels are stored as text. Whole numbers match as integers, unless they are 0, 1, 2, ..."""
    if is_default(index) or not index.astype(str).str.fullmatch(r"(0|[1-9]\d{0,17})(\.0)?").all():
        return index
    integers = index.astype(str).str.removesuffix(".0").astype(np.int64)
    return index if is_default(integers) else integers


def terms_that_mark(design: Design, group: Array) -> list[str]:
    """The terms that do little but tell a `group` of arms from the rest."""
    if min(group.sum(), (~group).sum()) < _LEAST_MEMBERS:
        return []
    centred = design.matrix - design.matrix.mean(axis=0)
    spread = (centred.std(axis=0) * group.std()).clip(1e-12)
    correlation = centred.T @ group / len(group) / spread
    return [term for term, r in zip(design.terms, correlation, strict=True) if abs(r) > _MARKING]


def suspect_codes(frame: pd.DataFrame) -> dict[str, list[str]]:
    """By column of numbers, the values that seem to stand for "unknown"."""
    codes = {}
    for name, values in frame.items():
        distinct = pd.Series(values[values.notna() & (values != "")].unique())
        numbers = pd.to_numeric(distinct, errors="coerce")
        words = list(distinct[numbers.isna()])
        if len(words) <= _MOST_CODES < numbers.count() - len(words):
            codes[str(name)] = words + [f"{x:g}" for x in outlying_codes(numbers.dropna())]
    return {name: suspects for name, suspects in codes.items() if suspects}


def outlying_codes(distinct: Array) -> list[float]:
    """Of some distinct numbers, the usual codes for "unknown" that lie well outside the others."""
    distinct = np.asarray(distinct, dtype=float)
    is_code = np.isin(distinct, _USUAL_CODES)
    others = distinct[~is_code]
    if len(others) < 2:
        return []
    margin = np.ptp(others) / 2
    is_outside = (distinct > others.max() + margin) | (distinct < others.min() - margin)
    is_only_negative = (distinct < 0) & (others.min() >= 0)
    return sorted(distinct[is_code & (is_outside | is_only_negative)].tolist())


def design_of(frame: pd.DataFrame) -> Design:
    left_out = {name: why for name in frame if (why := _uselessness(name, frame[name]))}
    kept = frame.drop(columns=list(left_out))
    if len(kept.columns) > MOST_COVARIATES:
        raise ValueError(
            f"there are {len(kept.columns)} covariates; the limit is {MOST_COVARIATES}"
        )
    # An arm of which nothing is known counts as average. Often it has left the roster, and that is
    # an outcome: a term for such arms would make those who stay look better than they are.
    known = (kept.notna() & (kept != "")).any(axis=1).to_numpy()
    parts = [(_number if x.dtype.kind == "f" else _category)(n, x) for n, x in kept[known].items()]
    sizes = [len(part.terms) for part in parts]
    if sum(sizes) > MOST_TERMS:
        raise _too_many(sum(sizes), kept.columns[np.argmax(sizes)])
    matrix = np.zeros((len(frame), sum(sizes)))
    if parts:
        matrix[known] = np.hstack([part.columns - part.columns.mean(axis=0) for part in parts])
    return Design(
        matrix,
        [term for part in parts for term in part.terms],
        np.repeat(np.arange(len(parts)), sizes),
        block_diag(np.empty((0, 0)), *(part.contrast for part in parts)),
        {name: part.reading for name, part in zip(kept, parts, strict=True)},
        left_out,
        ~known,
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
