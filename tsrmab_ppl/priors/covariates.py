"""What is known about each arm, as the design matrix of a regression."""

from __future__ import annotations

import re
import warnings
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike
from scipy import linalg

from ..base.checks import require_type, some
from ..base.labels import Labels, is_default, label_column, labels_of_rows, rows_by_label
from ..model.history import History, arm_labels, arms_that_left

MOST_COVARIATES = 30
MOST_TERMS = 100

_FEWEST_ARMS = 5
"""A group with fewer arms than this is too small for a slope of its own."""
_ARMS_PER_RARE = 20
"""In a small roster, a level is rare only if under one arm in this many has it."""
_FEWEST_SERIALS = 20
"""With fewer arms, distinct whole numbers may well be measurements."""
_SMALLEST_PHONE_NUMBER = 1e7
_MARKING = 0.8
"""A term marks a group of arms if its correlation with being in the group is above this."""
_USUAL_CODES = (
    -9999, -999, -99, -88, -9, -8, -7, -1,
    88, 98, 99, 777, 888, 997, 998, 999, 9999, 99999,
)  # fmt: skip
_MOST_CODES = 3
"""A column with more kinds of word than this is text, not numbers with codes among them."""
_ID_NAME = re.compile(r"(^|[\W_])(id|no|nr|number|code|phone|mobile|tel)$|^(row|index)$", re.I)


class Design(NamedTuple):
    """A number gives one term, in standard deviations. A category gives one for each level."""

    matrix: Float[np.ndarray, "arm term"]
    """Centred, so that the average arm has 0."""
    terms: list[str]
    covariate: Int[np.ndarray, " term"]
    """The number of each term's covariate."""
    contrast: Float[np.ndarray, "term term"]
    """Makes the slopes of a category's levels relative to the average arm."""
    used: dict[str, str]
    """How each covariate was read."""
    left_out: dict[str, str]
    """Why each other column was not."""
    unknown: Bool[np.ndarray, " arm"]
    """Whether all of an arm's covariates are blank."""


def as_covariates(frame: pd.DataFrame) -> pd.DataFrame:
    """A copy that holds only floats and text, with NaN or "" for a blank."""
    require_type("covariates", frame, pd.DataFrame, "a DataFrame with a row per arm")
    names = frame.columns.map(str)
    index = frame.index.map(str)
    if not names.is_unique:
        raise ValueError(f"covariates has the column {names[names.duplicated()][0]!r} twice")
    if not index.is_unique:
        raise ValueError(f"covariates has the arm {index[index.duplicated()][0]!r} twice")
    columns = {name: _floats_or_text(name, frame.iloc[:, i]) for i, name in enumerate(names)}
    return pd.DataFrame(columns, frame.index if is_default(frame.index) else index)


def _floats_or_text(name: str, values: pd.Series) -> np.ndarray:
    values = values.infer_objects()
    is_time = values.dtype.kind in "mM"
    if is_time:
        values = (values - values.min()) / pd.Timedelta(days=1)
    if values.dtype.kind not in "iuf":
        texts = [" ".join(str(value).split()) for value in values]
        return np.where(values.isna(), "", np.array(texts, dtype=object))
    numbers = values.to_numpy(float, na_value=np.nan)
    if np.isinf(numbers).any():
        raise ValueError(f"covariate {name!r} has an infinite value")
    return numbers


def _is_filled(values: pd.Series | pd.DataFrame) -> pd.Series | pd.DataFrame:
    return values.notna() & (values != "")


def rows_for_arms(frame: pd.DataFrame, labels: Labels) -> pd.DataFrame:
    """The rows for these arms, in their order; `frame` itself if it needs no change."""
    column = label_column(frame, labels)
    index = _index_as_given(frame.index)
    if column is not None:
        index = labels_of_rows("covariates", frame.set_axis(index), column, labels)
        if not _why_useless(str(column), frame[column]):
            frame = frame.drop(columns=column)
    rows = rows_by_label("covariates", index, labels)
    if rows is None:
        return frame
    names = [str(label) for label in labels]
    is_in_order = np.array_equal(rows, np.arange(len(frame)))
    if is_in_order and (is_default(frame.index) or list(frame.index) == names):
        return frame
    return frame.iloc[rows].set_axis(names)


def _index_as_given(index: pd.Index) -> pd.Index:
    """Labels are stored as text. Whole numbers match as integers, unless they are 0, 1, 2, ..."""
    if is_default(index) or not index.astype(str).str.fullmatch(r"(0|[1-9]\d{0,17})(\.0)?").all():
        return index
    integers = index.astype(str).str.removesuffix(".0").astype(np.int64)
    return index if is_default(integers) else integers


def design_of(frame: pd.DataFrame) -> Design:
    left_out = {name: why for name in frame if (why := _why_useless(name, frame[name]))}
    kept = frame.drop(columns=list(left_out))
    if len(kept.columns) > MOST_COVARIATES:
        raise ValueError(
            f"there are {len(kept.columns)} covariates; the limit is {MOST_COVARIATES}"
        )
    # An arm of which nothing is known counts as average. Often it has left the roster, and that is
    # an outcome: a term for such arms would make those who stay look better than they are.
    is_known = _is_filled(kept).any(axis=1).to_numpy()
    encoded = [
        _encode_number(name, values) if values.dtype.kind == "f" else _encode_category(name, values)
        for name, values in kept[is_known].items()
    ]
    sizes = [len(covariate.terms) for covariate in encoded]
    if sum(sizes) > MOST_TERMS:
        raise _too_many_terms(sum(sizes), kept.columns[np.argmax(sizes)])
    matrix = np.zeros((len(frame), sum(sizes)))
    if encoded:
        centred = [covariate.columns - covariate.columns.mean(axis=0) for covariate in encoded]
        matrix[is_known] = np.hstack(centred)
    return Design(
        matrix=matrix,
        terms=[term for covariate in encoded for term in covariate.terms],
        covariate=np.repeat(np.arange(len(encoded)), sizes),
        contrast=linalg.block_diag(
            np.empty((0, 0)), *(covariate.contrast for covariate in encoded)
        ),
        used={name: covariate.how for name, covariate in zip(kept, encoded, strict=True)},
        left_out=left_out,
        unknown=~is_known,
    )


def _too_many_terms(terms: int, largest: str) -> ValueError:
    return ValueError(
        f"the covariates have {terms:,} or more numbers and levels in all, and the limit is "
        f"{MOST_TERMS}; merge the levels of {largest!r}, or leave it out"
    )


def _why_useless(name: str, values: pd.Series) -> str:
    """Empty if the column can be a covariate."""
    filled = values[_is_filled(values)]
    n_distinct = filled.nunique()
    if n_distinct < 2:
        return "is constant" if n_distinct else "is blank"
    if values.dtype.kind != "f":
        smallest_group = min(_FEWEST_ARMS, 2 + len(filled) // _ARMS_PER_RARE)
        has_no_group = filled.value_counts().max() < smallest_group
        seldom_repeats = n_distinct > max(len(filled) / 2, 10)
        return "is an id or free text" if has_no_group or seldom_repeats else ""
    are_distinct_integers = n_distinct >= 0.98 * len(filled) and not (filled % 1).any()
    if not are_distinct_integers:
        return ""
    is_dense = np.ptp(filled) < 1.5 * n_distinct
    is_serial = n_distinct >= _FEWEST_SERIALS and (
        is_dense or filled.min() >= _SMALLEST_PHONE_NUMBER
    )
    name_in_words = re.sub("(?<=[a-z])(?=[A-Z])", " ", name)
    return "is an id" if is_serial or _ID_NAME.search(name_in_words) else ""


class _Encoded(NamedTuple):
    columns: Float[np.ndarray, "arm term"]
    terms: list[str]
    contrast: Float[np.ndarray, "term term"]
    how: str


def _encode_number(name: str, values: pd.Series) -> _Encoded:
    """Standardised, and first winsorised at one 5%-to-95% range beyond those quantiles.

    A blank is the mean, and has an indicator of its own if it is common.
    """
    is_blank = values.isna().to_numpy()
    values = values / values.abs().max()  # So that squares cannot overflow.
    low, high = values.quantile([0.05, 0.95])
    if high > low:
        values = values.clip(2 * low - high, 2 * high - low)
    columns = {name: ((values - values.mean()) / values.std(ddof=0)).fillna(0).to_numpy()}
    if is_blank.sum() >= _FEWEST_ARMS:
        columns[f"{name}: blank"] = is_blank
    how = f"a number, {is_blank.sum():,} blank" if is_blank.any() else "a number"
    return _Encoded(np.transpose(list(columns.values())), list(columns), np.eye(len(columns)), how)


def _encode_category(name: str, values: pd.Series) -> _Encoded:
    """Indicators. Spellings that differ in case are one level, and rare levels are merged."""
    levels = values.groupby(values.str.casefold()).transform("first").replace("", "(blank)")
    is_rare = levels.map(levels.value_counts()) < min(_FEWEST_ARMS, len(levels) // _ARMS_PER_RARE)
    n_rare_levels = levels[is_rare].nunique()
    if n_rare_levels > 1:
        levels = levels.mask(is_rare, "(rare)")
    codes, distinct = pd.factorize(levels, sort=True)
    if len(distinct) > MOST_TERMS:
        raise _too_many_terms(len(distinct), name)
    indicators = codes[:, None] == np.arange(len(distinct))
    how = f"{len(distinct)} levels"
    if n_rare_levels > 1:
        how += f", of which one merges {n_rare_levels} rare ones"
    contrast = np.eye(len(distinct)) - indicators.mean(axis=0)
    return _Encoded(indicators, [f"{name}: {level}" for level in distinct], contrast, how)


def terms_that_mark(design: Design, group: Bool[np.ndarray, " arm"]) -> list[str]:
    """The terms that do little but tell a `group` of arms from the rest."""
    if min(group.sum(), (~group).sum()) < _FEWEST_ARMS:
        return []
    centred = design.matrix - design.matrix.mean(axis=0)
    spread = (centred.std(axis=0) * group.std()).clip(1e-12)
    correlation = centred.T @ group / len(group) / spread
    return [term for term, r in zip(design.terms, correlation, strict=True) if abs(r) > _MARKING]


def suspect_codes(frame: pd.DataFrame) -> dict[str, list[str]]:
    """By column of numbers, the values that seem to stand for "unknown"."""
    codes = {}
    for name, values in frame.items():
        distinct = pd.Series(values[_is_filled(values)].unique())
        numbers = pd.to_numeric(distinct, errors="coerce")
        words = list(distinct[numbers.isna()])
        if len(words) <= _MOST_CODES < numbers.count() - len(words):
            codes[str(name)] = words + [f"{code:g}" for code in outlying_codes(numbers.dropna())]
    return {name: suspects for name, suspects in codes.items() if suspects}


def outlying_codes(distinct: ArrayLike) -> list[float]:
    """Of some distinct numbers, the usual codes for "unknown" that lie well outside the others."""
    numbers = np.asarray(distinct, dtype=float)
    is_code = np.isin(numbers, _USUAL_CODES)
    others = numbers[~is_code]
    if len(others) < 2:
        return []
    margin = np.ptp(others) / 2
    is_outside = (numbers > others.max() + margin) | (numbers < others.min() - margin)
    is_only_negative = (numbers < 0) & (others.min() >= 0)
    return sorted(numbers[is_code & (is_outside | is_only_negative)].tolist())


def require_rows(design: Design | None, n_arms: int) -> None:
    if design and len(design.matrix) != n_arms:
        raise ValueError(f"covariates has {len(design.matrix):,} rows for {n_arms:,} arms")


class TakesCovariates:
    """What the hierarchical priors of both kinds of arm do with their `covariates`."""

    covariates: pd.DataFrame | None

    @cached_property
    def design(self) -> Design | None:
        return None if self.covariates is None else design_of(self.covariates)

    def _check_covariates(self) -> None:
        if self.covariates is None:
            return
        vars(self).update(covariates=as_covariates(self.covariates))
        assert self.design
        for name, suspects in suspect_codes(self.covariates).items():
            warnings.warn(
                f"Covariate {name!r} has {some([repr(code) for code in suspects])} among its "
                "numbers. If that means unknown, make it NaN; for a roster, give "
                f"--missing={suspects[0]}.",
                stacklevel=4,
            )
        for name, why in self.design.left_out.items():
            warnings.warn(f"Covariate {name!r} {why}, so it is left out.", stacklevel=4)


_Prior = TypeVar("_Prior", bound=TakesCovariates)


def with_matched_covariates(prior: _Prior, history: History) -> _Prior:
    """With a row for each of the history's arms, in their order."""
    if prior.covariates is None:
        return prior
    covariates = rows_for_arms(prior.covariates, arm_labels(history))
    prior = _with_covariates(prior, covariates)
    assert prior.design
    require_rows(prior.design, history.n_arms)
    has_left = arms_that_left(history)
    terms = terms_that_mark(prior.design, has_left)
    if not terms:
        return prior
    warnings.warn(
        f"Covariate {some([repr(term) for term in terms])} tells who has left, which is an "
        f"outcome. So the {has_left.sum():,} arms that have left count as average arms.",
        stacklevel=5,
    )
    blanked = covariates.copy()
    for name, values in blanked.items():
        blanked[name] = values.mask(has_left, np.nan if values.dtype.kind == "f" else "")
    return _with_covariates(prior, blanked)


def _with_covariates(prior: _Prior, covariates: pd.DataFrame) -> _Prior:
    if covariates is prior.covariates:
        return prior
    # The warnings on its columns have been given.
    changed = replace(cast(Any, prior), covariates=None)
    vars(changed).update(covariates=covariates)
    return changed
