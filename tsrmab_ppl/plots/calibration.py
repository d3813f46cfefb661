"""The rank ECDF of a calibration."""

from matplotlib.figure import Figure

from ..base.checks import require_type
from ..studies.calibration import Calibration
from .canvas import flag_colour, panels
from .text import as_label


def plot_calibration(result: Calibration) -> Figure:
    """Each quantity's rank ECDF less the uniform one. A correct posterior stays in the band."""
    require_type("result", result, Calibration, "a result of calibrate")
    n_quantities = len(result.table)
    figure, axes = panels(1, n_quantities, size=(3.2 * n_quantities, 3), sharey=True)

    # The uniform distribution function at a quantile is that quantile.
    quantile = result.data["quantile"]
    band_lower = result.data["lower"] - quantile
    band_upper = result.data["upper"] - quantile
    for ax, (name, passed) in zip(axes, result.table["passed"].items(), strict=True):
        ecdf = result.data["ecdf"].sel(quantity=name)
        ax.fill_between(quantile, band_lower, band_upper, color="0.88")
        ax.plot(quantile, ecdf - quantile, color=flag_colour(not passed))
        ax.set(xlabel="rank of the truth", title=f"{name}: {'passes' if passed else 'fails'}")
    axes[0].set_ylabel("ECDF less uniform")
    figure.suptitle(as_label(result.data.attrs["method"], max_length=60))
    return figure
