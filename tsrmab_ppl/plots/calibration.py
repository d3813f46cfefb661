"""The rank ECDF of a calibration."""

from matplotlib.figure import Figure

from ..model.checks import require_type
from ..studies.calibration import Calibration
from .canvas import colour, panels, plain


def plot_calibration(result: Calibration) -> Figure:
    """Each quantity's rank ECDF less the uniform one. A correct posterior stays in the band."""
    require_type("result", result, Calibration, "a result of calibrate")
    data, n = result.data, len(result.table)
    figure, axes = panels(1, n, (3.2 * n, 3), sharey=True)
    quantile = data["quantile"]
    for ax, (name, passed) in zip(axes, result.table["passed"].items(), strict=True):
        ax.fill_between(quantile, data["lower"] - quantile, data["upper"] - quantile, color="0.88")
        ax.plot(quantile, data["ecdf"].sel(quantity=name) - quantile, color=colour(not passed))
        ax.set(xlabel="rank of the truth", title=f"{name}: {'passes' if passed else 'fails'}")
    axes[0].set_ylabel("ECDF less uniform")
    figure.suptitle(plain(data.attrs["method"], 60))
    return figure
