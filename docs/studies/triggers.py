"""What differs between the whole-band methods: the S/N on their own grids, and the faint pulses they find."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from docs.studies.page import Outcome, table
from docs.studies.scene import SWEEP_S, scene

from chirpline import Deployment, dispersion
from chirpline.pipeline.graph import Graph
from chirpline.pipeline.inline import InlineRun
from chirpline.searching import ChirpSearch, Window

# A wide band and field, so that a source moves through many pixels during its sweep.
CENTRE_HZ, BANDWIDTH_HZ, BASELINE_M, RADIUS_DEG = 10e6, 2e6, 1000.0, 15.0
DM = SWEEP_S / dispersion.delay_s(1.0, CENTRE_HZ - BANDWIDTH_HZ / 2, CENTRE_HZ + BANDWIDTH_HZ / 2)
BRIGHT_SNR, FAINT_SNRS = 200.0, (42.0, 48.0, 54.0, 60.0)
PULSES, PERIOD_S = 40, 0.3107
VARIANTS = {
    "`chirpolator`": ("chirpolator", "products"),
    "`chimageator`, products": ("chimageator", "products"),
    "`chimageator`, images": ("chimageator", "images"),
}


def study() -> Outcome:
    snrs = (BRIGHT_SNR, *FAINT_SNRS)
    runs = [_search(snr, seed) for seed, snr in enumerate(snrs)]
    bright = []
    for name, (trigger, measured) in runs[0].items():
        means, shares = (f"{snr.mean():.1f}" for snr in (measured, trigger)), trigger / measured
        bright.append((name, *means, f"{shares.mean():.2f}", f"{shares.min():.2f}"))
    expected = np.mean([measured for _, measured in runs[0].values()]) / BRIGHT_SNR
    faint = (
        (name, *(f"{np.mean(run[name][1] > 0):.0%} ({np.mean(run[name][0] >= 8):.0%})" for run in runs[1:]))
        for name in VARIANTS
    )
    tables = (
        table(("Bright pulses", "S/N after the fit", "S/N at the trigger", "Mean ratio", "Lowest"), bright),
        table(("Found, by expected S/N", *(f"{expected * snr:.1f}" for snr in FAINT_SNRS)), faint),
    )
    return Outcome("\n\n".join(tables))


def _search(snr: float, seed: int) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each pulse's S/N at the trigger and as reported. All variants get the same voltages."""
    deployment, results = _scene(snr, seed), {}
    times_s = np.array([pulse["time_s"] for pulse in deployment.tables["source"]["pulses"]])
    for link in ("products", "images"):
        names = {method: name for name, (method, its_link) in VARIANTS.items() if its_link == link}
        changes = {"search": {"methods": list(names)}, "methods": {"chimageator": {"link": link}}}
        run = InlineRun(Graph(deployment.changed(changes)))
        for method, name in names.items():
            results[name] = _watch_triggers(run.stages[f"{method}.search"], times_s), np.zeros(PULSES)
        for stage, item in run.outputs():
            for found in item.candidates if stage.endswith(".sift") else ():
                is_near = (abs(times_s - found.time_s) < SWEEP_S) & (found.rejected is None)
                measured = results[names[found.method]][1]
                np.maximum(measured, found.snr * is_near, out=measured)
    return results


def _watch_triggers(stage: ChirpSearch, times_s: np.ndarray) -> np.ndarray:
    """An array that the run fills with the highest S/N of the trials near each time."""
    highest, search, brightest, first = np.zeros(len(times_s)), stage.search, stage.brightest, 0

    def watched_search(window: Window, length: int) -> Iterator[Any]:
        nonlocal first
        first = window.first
        return search(window, length)

    def watched_brightest(sums: Any, starts: np.ndarray, *rest: np.ndarray) -> Any:
        result = brightest(sums, starts, *rest)
        is_near = abs(stage.stream.time_s(first + starts.min(axis=0)) - times_s[:, None]) < SWEEP_S / 2
        np.maximum(highest, (result[0] * is_near).max(axis=1), out=highest)
        return result

    stage.search, stage.brightest = watched_search, watched_brightest
    return highest


def _scene(snr: float, seed: int) -> Deployment:
    deployment = scene(
        snr,
        PULSES,
        PERIOD_S,
        telescope={"antennas": {"max_baseline_m": BASELINE_M}},
        source={"centre_mhz": CENTRE_HZ / 1e6, "seed": seed},
        search={"dm_min": 0.8 * DM, "dm_max": 1.25 * DM, "radius_deg": RADIUS_DEG, "max_width_s": 0.002},
    )
    pulses = [
        pulse | {"dm": DM, "offset_deg": pulse["offset_deg"] / 0.4 * RADIUS_DEG}
        for pulse in deployment.tables["source"]["pulses"]
    ]
    return deployment.changed({"source": {"pulses": pulses}})
