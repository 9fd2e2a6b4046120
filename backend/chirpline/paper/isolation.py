"""The isolated-chirp condition: a pulse must have left the band before the next one enters it."""

from typing import TYPE_CHECKING

import numpy as np

from chirpline import dispersion

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CENTRES_MHZ = (150.0, 350.0, 800.0, 1400.0, 3000.0)


def share_not_isolated(
    periods_s: np.ndarray, dms: np.ndarray, centre_mhz: float, bandwidth_mhz: float
) -> float:
    """The share of pulsars whose period is no longer than their sweep across a band."""
    bottom_hz, top_hz = 1e6 * (centre_mhz - bandwidth_mhz / 2), 1e6 * (centre_mhz + bandwidth_mhz / 2)
    return float(np.mean(periods_s <= dispersion.delay_s(dms, bottom_hz, top_hz)))


def isolation_figure(
    periods_s: np.ndarray, dms: np.ndarray, centre_mhz: float, bandwidth_mhz: float
) -> "Figure":
    """That share against bandwidth, with a curve for each centre frequency and a point for one band."""
    from matplotlib.figure import Figure

    figure = Figure((9, 5), dpi=100, layout="constrained")
    axes = figure.subplots()
    for centre in sorted({*CENTRES_MHZ, centre_mhz}):
        widths = np.geomspace(min(1, bandwidth_mhz), max(centre, bandwidth_mhz), 200)
        shares = [share_not_isolated(periods_s, dms, centre, width) for width in widths]
        axes.semilogx(widths, shares, label=f"{centre:g} MHz")
    share = share_not_isolated(periods_s, dms, centre_mhz, bandwidth_mhz)
    axes.plot(bandwidth_mhz, share, "ko")
    axes.annotate(f"{share:.1%}", (bandwidth_mhz, share), (7, -10), textcoords="offset points")
    axes.set(xlabel="Bandwidth (MHz)", ylabel="Share that break the isolated-chirp condition", ylim=(0, 1))
    axes.set_title(f"{len(dms)} pulsars")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_major_formatter("{x:.0%}")
    axes.grid(alpha=0.25)
    figure.legend(title="Centre frequency", loc="outside right center", frameon=False)
    return figure
