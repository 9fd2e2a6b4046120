"""S/N against the number of antennas, for pulses of one brightness."""

import numpy as np
from docs.studies.page import Outcome, new_figure, plain_ticks, table
from docs.studies.scene import METHODS, STYLES, measure, scene

COUNTS = (4, 8, 16, 32)
SNR_PER_ANTENNA = 20.0


def study() -> Outcome:
    ideal = [SNR_PER_ANTENNA * count for count in COUNTS]
    runs = [
        measure(scene(snr, pulses=4, telescope={"antennas": {"count": count}}))
        for count, snr in zip(COUNTS, ideal, strict=True)
    ]
    figure, (axes,) = new_figure({"xscale": "log", "yscale": "log", "xlabel": "Antennas", "ylabel": "S/N"})
    axes.plot(COUNTS, ideal, color="grey", linestyle="--", label="perfect search")
    rows = [("perfect search", *ideal, "1.00")]
    for method in METHODS:
        snrs = [run[method].snr for run in runs]
        axes.plot(COUNTS, snrs, label=method, **STYLES[method])
        slope = np.polyfit(np.log(COUNTS), np.log(snrs), 1)[0]
        rows.append((f"`{method}`", *(run[method].text() for run in runs), f"{slope:.2f}"))
    plain_ticks(axes, x=COUNTS, y=(10, 20, 50, 100, 200, 500))
    figure.legend(loc="outside right upper", frameon=False)
    return Outcome(table(("S/N", *(f"M = {count}" for count in COUNTS), "Power of M"), rows), figure)
