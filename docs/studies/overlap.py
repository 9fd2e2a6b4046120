"""A repeating source whose chirps come closer than one sweep."""

from docs.studies.page import Outcome, new_figure, plain_ticks, table
from docs.studies.scene import METHODS, STYLES, SWEEP_S, Measured, measure, scene

PERIODS_IN_SWEEPS = (4.0, 2.0, 1.0, 0.5, 0.25, 0.125)
PULSES, SNR = 6, 100.0


def study() -> Outcome:
    runs = [measure(scene(SNR, PULSES, period * SWEEP_S, repeater=True)) for period in PERIODS_IN_SWEEPS]
    common = {"xscale": "log", "xlabel": "Period / sweep time"}
    figure, (counts, peaks) = new_figure(
        common | {"ylabel": f"Candidates from {PULSES} pulses"}, common | {"ylabel": "S/N of the brightest"}
    )
    for method in METHODS:
        results, style = [run[method] for run in runs], STYLES[method]
        counts.plot(PERIODS_IN_SWEEPS, [len(result.candidates) for result in results], label=method, **style)
        peaks.plot(PERIODS_IN_SWEEPS, [max(result.snrs) for result in results], **style)
    for axes in (counts, peaks):
        axes.set_ylim(bottom=0)
        plain_ticks(axes, x=PERIODS_IN_SWEEPS)
    figure.legend(loc="outside right upper", frameon=False)
    rows = ((f"`{method}`", *(_summary(run[method]) for run in runs)) for method in METHODS)
    return Outcome(table(("Period / T", *(f"{period:g}" for period in PERIODS_IN_SWEEPS)), rows), figure)


def _summary(result: Measured) -> str:
    best = max(result.candidates, key=lambda candidate: candidate.snr, default=None)
    return f"{len(result.candidates)}; S/N {best.snr:.0f}, DM {best.dm:.0f}" if best else "0"
