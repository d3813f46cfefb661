"""Matching the axes of states by their labels.

Plain arrays and lists are read by position, and so are the labels 0, 1, 2, ... in that order.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from numbers import Number
from typing import cast

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from ..base.checks import as_numbers, some
from ..base.labels import is_default, label_text
from .actions import TWO_ACTIONS


class StateOrder:
    """The states' names, which by default are the first labels that are met."""

    def __init__(
        self, names: Sequence[str] | None = None, actions: Sequence[str] = TWO_ACTIONS
    ) -> None:
        self.names = None if names is None else tuple(names)
        self._actions = actions

    def vectors(self, argument: str, values: object) -> np.ndarray:
        """Numbers whose last axis is of states."""
        return as_numbers(argument, self._ordered(argument, values, n_axes=1))

    def matrices(self, argument: str, values: object) -> np.ndarray:
        """Numbers whose last two axes are of states."""
        return as_numbers(argument, self._ordered(argument, values, n_axes=2))

    def _ordered(self, argument: str, values: object, n_axes: int) -> object:
        if sparse.issparse(values):
            return cast(sparse.sparray, values).toarray()
        if isinstance(values, Mapping):
            values = pd.Series(values)
        if isinstance(values, pd.Series):
            return values.iloc[self.places(argument, values.index)]
        if isinstance(values, pd.DataFrame):
            frame = values.T if n_axes == 1 and self._has_states_down_the_side(values) else values
            coords = {"row": list(frame.index), "column": list(frame.columns)}
            values = xr.DataArray(as_numbers(argument, frame), coords)
        if isinstance(values, xr.DataArray):
            return self._ordered_axes(argument, values, n_axes)
        is_nested = isinstance(values, list | tuple) or np.asarray(values).dtype == object
        if is_nested and np.iterable(values) and not isinstance(next(iter(values), 0), Number):
            return [self._ordered(argument, part, n_axes) for part in values]
        return values

    def _has_states_down_the_side(self, frame: pd.DataFrame) -> bool:
        index, columns = (set(map(label_text, axis)) for axis in frame.axes)
        return columns == set(self._actions) or index == set(self.names or ()) != columns

    def _ordered_axes(self, argument: str, values: xr.DataArray, n_axes: int) -> np.ndarray:
        for dim in values.dims:
            index = values.get_index(dim)
            if dim in values.dims[-n_axes:]:
                values = values.isel({dim: self.places(argument, index)})
            elif set(index) == set(self._actions):
                values = values.sel({dim: list(self._actions)})
        return values.to_numpy()

    def places(self, argument: str, index: pd.Index) -> np.ndarray:
        """Where each state is in `index`."""
        labels = [label_text(label) for label in index]
        if len(set(labels)) < len(labels):
            raise ValueError(f"{argument} has a state twice: its labels are {some(labels)}")
        if self.names and set(labels) == set(self.names):
            if is_default(index) and tuple(labels) != self.names:
                raise ValueError(
                    f"the labels of {argument} ({some(labels)}) could be the states' names or "
                    "their positions, and the two differ; give the names as text, or a plain array"
                )
            return pd.Index(labels).get_indexer(self.names)
        numbers = [str(number) for number in range(len(labels))]
        if set(labels) == set(numbers):
            return pd.Index(labels).get_indexer(numbers)
        if self.names:
            raise ValueError(
                f"{argument} is for the states {some(labels)}, not {some(self.names)}. To match by "
                "label, give every state under the same name; by position, give a plain array"
            )
        self.names = tuple(labels)
        return np.arange(len(labels))


def warn_if_unmatched(
    argument: str, labels: Sequence[str] | None, state_names: Sequence[str] | None
) -> None:
    """For labels that met a history whose states have only numbers."""
    if labels and not state_names:
        warnings.warn(
            f"{argument} has the labels {some(labels)}, but the history's states have no names to "
            "match them with, so it is read by position. Give the history state_names.",
            stacklevel=3,
        )
