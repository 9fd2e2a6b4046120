"""The loss of S/N to unknown per-antenna delays, beside a closed form."""

import math
from typing import Any

import numpy as np
from docs.studies.page import Outcome, new_figure, table
from docs.studies.scene import CENTRE_HZ, METHODS, STYLES, measure, scene

from chirpline import Deployment

ERRORS_S = (0.0, 0.1e-9, 0.2e-9, 0.3e-9, 0.4e-9, 0.5e-9, 0.6e-9)
ANTENNAS, SNR = 16, 300.0


def kept_share(rms_s: Any) -> Any:
    """A baseline's phase has variance 2 (2 pi nu sigma)^2, and the mean of its cosine is this."""
    return np.exp(-((math.tau * CENTRE_HZ * rms_s) ** 2))


def harmful_rms_s(deployment: Deployment) -> float:
    """The rms of the drawn delays about the best plane through them: a plane only moves the source."""
    source: Any = deployment.open_source()
    positions_m = source.describe().array.positions_m
    delays_s = np.broadcast_to(source.signal_paths().delays_s[:, 0], len(positions_m))
    plane = np.column_stack([np.ones(len(positions_m)), positions_m[:, :2]])
    return float(np.std(delays_s - plane @ np.linalg.lstsq(plane, delays_s)[0], ddof=1))


def study() -> Outcome:
    telescope = {"antennas": {"count": ANTENNAS}}
    scenes = [
        scene(SNR, pulses=3, telescope=telescope, source={"delay_error_s": error_s, "fault_seed": seed})
        for seed, error_s in enumerate(ERRORS_S)
    ]
    runs, rms_s = [measure(each) for each in scenes], np.array([harmful_rms_s(each) for each in scenes])
    labels = {"xlabel": "Rms delay error, less its plane (ns)", "ylabel": "Share of the S/N without errors"}
    figure, (axes,) = new_figure(labels)
    line_s = np.linspace(0, 1.05 * rms_s.max())
    axes.plot(line_s * 1e9, kept_share(line_s), color="grey", linestyle="--", label="closed form")
    rows = [
        ("less its plane, ns", *(f"{value * 1e9:.2f}" for value in rms_s)),
        ("closed form", *(f"{share:.2f}" for share in kept_share(rms_s))),
    ]
    for method in METHODS:
        scale = 1 / runs[0][method].snr
        shares = [run[method].snr * scale if all(run[method].snrs) else math.nan for run in runs]
        axes.plot(rms_s * 1e9, shares, ls="", label=method, **STYLES[method])
        rows.append((f"`{method}`", *(run[method].text(scale, 2) for run in runs)))
    axes.set_ylim(bottom=0)
    figure.legend(loc="outside right upper", frameon=False)
    return Outcome(table(("Rms drawn from, ns", *(f"{e * 1e9:g}" for e in ERRORS_S)), rows), figure)
