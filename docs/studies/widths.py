"""S/N against the pulse's width W as a share of its sweep T."""

from docs.studies.page import Outcome, new_figure, plain_ticks, table
from docs.studies.scene import DM, METHODS, STYLES, SWEEP_S, measure, scene

from chirpline.planning.prediction import Prediction

WIDTHS_S = (0.0005, 0.001, 0.002, 0.004, 0.008, 0.016, 0.032)
SNR = 120.0
_SEARCH = {"min_width_s": WIDTHS_S[0], "max_width_s": 2 * WIDTHS_S[-1]}


def study() -> Outcome:
    scenes = [scene(SNR, pulses=4, period_s=0.5107, width_s=width_s, search=_SEARCH) for width_s in WIDTHS_S]
    runs, ratios = [measure(each) for each in scenes], [width_s / SWEEP_S for width_s in WIDTHS_S]
    labels = {"xlabel": "W / T", "ylabel": "Share of a perfect search's S/N"}
    figure, (axes,) = new_figure({"xscale": "log", "yscale": "log", **labels})
    axes.plot(ratios, [ratio**0.5 for ratio in ratios], color="grey", linestyle="--", label="sqrt(W / T)")
    rows = []
    for method in METHODS:
        prediction, style = Prediction(scenes[0], method), STYLES[method]
        expected = [prediction.snr_share(DM, width_s) or 0.0 for width_s in WIDTHS_S]
        axes.plot(ratios, [run[method].snr / SNR for run in runs], ls="", label=method, **style)
        axes.plot(ratios, expected, color=style["color"], linewidth=1)
        pairs = zip(runs, expected, strict=True)
        rows.append((f"`{method}`", *(f"{run[method].text(1 / SNR, 2)} ({e:.2f})" for run, e in pairs)))
    axes.plot([], [], color="grey", linewidth=1, label="expected by plan")
    plain_ticks(axes, x=(0.01, 0.03, 0.1, 0.3, 1), y=(0.1, 0.2, 0.5, 1))
    figure.legend(loc="outside right upper", frameon=False)
    return Outcome(table(("W / T", *(f"{ratio:.2g}" for ratio in ratios)), rows), figure)
