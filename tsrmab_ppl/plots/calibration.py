"""The rank ECDF of a calibration."""

from matplotlib.figure import Figure

from ..base.arrays import ceil_divide
from ..base.checks import require_type
from ..studies.calibration import Calibration
from .canvas import flag_colour, panels
from .text import as_label

_MOST_COLUMNS = 5


def plot_calibration(result: Calibration) -> Figure:
    """Each quantity's rank ECDF less the uniform one. A correct posterior stays in the band."""
    require_type("result", result, Calibration, "a result of calibrate")
    n_quantities = len(result.table)
    n_rows = ceil_divide(n_quantities, _MOST_COLUMNS)
    n_columns = ceil_divide(n_quantities, n_rows)
    figure, axes = panels(n_rows, n_columns, size=(3.2 * n_columns, 3 * n_rows), sharey=True)
    for unused in axes[n_quantities:]:
        unused.remove()

    # The uniform distribution function at a quantile is that quantile.
    quantile = result.data["quantile"]
    band_lower = result.data["lower"] - quantile
    band_upper = result.data["upper"] - quantile
    for ax, (name, passed) in zip(axes, result.table["passed"].items(), strict=False):
        ecdf = result.data["ecdf"].sel(quantity=name)
        ax.fill_between(quantile, band_lower, band_upper, color="0.88")
        ax.plot(quantile, ecdf - quantile, color=flag_colour(not passed))
        ax.set(
            xlabel="rank of the truth", title=f"{as_label(name)}: {'passes' if passed else 'fails'}"
        )
    axes[0].set_ylabel("ECDF less uniform")
    figure.suptitle(as_label(result.data.attrs["method"], max_length=60))
    return figure
