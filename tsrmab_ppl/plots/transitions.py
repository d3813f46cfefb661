"""The transition matrices as a picture."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from ..base.checks import require_type
from ..inference.tabular_posterior import Posterior
from ..model.history import action_labels, arm_labels, arm_numbers
from ..model.tabular_history import state_labels
from .canvas import panels
from .text import as_label

_DEFAULT_ARMS = 3
_MOST_PLOTTED_ARMS = 20
_MOST_ANNOTATED_STATES = 8
_MOST_LABELLED_STATES = 25


def plot_transitions(posterior: Posterior, arms: Sequence[object] | None = None) -> Figure:
    """The posterior mean matrices at rest and after a pull, and their difference.

    With several actions, it shows the matrix at rest and what each changes.

    The first row is the average arm. Then come `arms`, by name or number; by default, the first
    three.
    """
    require_type("posterior", posterior, Posterior, "a Posterior from tabular.infer")
    log, mean = posterior.history.log, posterior.mean()
    chosen = arm_numbers(log, range(min(log.n_arms, _DEFAULT_ARMS)) if arms is None else arms)
    if len(chosen) > _MOST_PLOTTED_ARMS:
        raise ValueError(
            f"arms lists {len(chosen):,} arms, and a figure takes {_MOST_PLOTTED_ARMS}"
        )
    titles = ["Average arm", *(f"Arm {as_label(str(arm_labels(log)[k]))}" for k in chosen)]
    matrices = np.concatenate([mean.mean(axis=0, keepdims=True), mean[chosen]])
    states = [as_label(str(label)) for label in state_labels(log, posterior.n_states)]
    largest_change = max(np.abs(matrices[:, 1:] - matrices[:, :1]).max(), 0.01)
    # With many states every chance is small, and would be pale on a scale up to 1.
    top = 1 if posterior.n_states <= _MOST_ANNOTATED_STATES else matrices.max()

    names = action_labels(log)[1:]
    changed_by = ["a pull"] if len(names) == 1 else [as_label(name) for name in names]
    n_columns = max(1 + len(names), 3)
    size = 3.5 * n_columns, 2.4 * len(titles) + 1.5
    figure, axes = panels(len(titles), n_columns, size=size, sharex=True, sharey=True)
    for row, (title, (resting, *active)) in enumerate(zip(titles, matrices, strict=True)):
        left, *others = axes[n_columns * row : n_columns * (row + 1)]
        chances = _draw_matrix(left, resting, states, f"{title}: at rest", "Blues", (0, top))
        if len(names) == 1:
            _draw_matrix(others.pop(0), active[0], states, "after a pull", "Blues", (0, top))
        limits = -largest_change, largest_change
        for ax, name, matrix in zip(others, changed_by, active, strict=True):
            changes = _draw_matrix(
                ax, matrix - resting, states, f"what {name} changes", "PuOr", limits
            )
        left.set_ylabel("from")
    last_row = axes[-n_columns:]
    for ax in last_row:
        ax.set_xlabel("to")
    of_chances, of_changes = last_row[: -len(names)], last_row[-len(names) :]
    for image, own, label in (
        (chances, of_chances, "probability"),
        (changes, of_changes, "change"),
    ):
        figure.colorbar(
            image, ax=own, location="bottom", shrink=1 / len(own), aspect=10, label=label
        )
    return figure


def _draw_matrix(
    ax: Axes,
    matrix: np.ndarray,
    states: list[str],
    title: str,
    colours: str,
    limits: tuple[float, float],
) -> AxesImage:
    image = ax.imshow(matrix, cmap=colours, vmin=limits[0], vmax=limits[1], aspect="auto")
    ax.set_title(title, fontsize=11)
    if len(states) <= _MOST_LABELLED_STATES:
        ax.set_xticks(range(len(states)), states, rotation=45, ha="right")
        ax.set_yticks(range(len(states)), states)
        ax.tick_params(labelsize=10 if len(states) <= _MOST_ANNOTATED_STATES else 7)
    if len(states) <= _MOST_ANNOTATED_STATES:
        for (row, column), value in np.ndenumerate(matrix):
            ink = "white" if abs(value) > 0.6 * limits[1] else "black"
            ax.text(column, row, f"{value:z.2f}", ha="center", va="center", color=ink, fontsize=9)
    return image
