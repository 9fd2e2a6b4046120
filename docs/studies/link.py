"""Measured S/N against measured link rate, for the paper's four methods and for K sub-bands."""

from docs.studies.page import Outcome, new_figure, table
from docs.studies.scene import STYLES, measure, scene

from chirpline.paper.costs import FORMULAS
from chirpline.planning.subbands import METHOD

SUBBANDS = (1, 2, 4, 8, 16, 32, 64)
SNR = 120.0


def study() -> Outcome:
    four = measure(scene(SNR, search={"methods": list(FORMULAS)}))
    split = {
        count: measure(scene(SNR, search={"methods": [METHOD]}, methods={METHOD: {"subbands": count}}))[
            METHOD
        ]
        for count in SUBBANDS
    }
    figure, (axes,) = new_figure({"xscale": "log", "xlabel": "Link rate (bytes/s)", "ylabel": "S/N"})
    axes.axhline(SNR, color="grey", linestyle="--", label="perfect search")
    points = [(result.link_bytes_per_s, result.snr) for result in split.values()]
    axes.plot(*zip(*points, strict=True), label=METHOD, **STYLES[METHOD])
    for count, point in zip(SUBBANDS, points, strict=True):
        axes.annotate(f"K = {count}", point, (6, -11), textcoords="offset points", fontsize=8)
    for method, result in four.items():
        axes.plot(result.link_bytes_per_s, result.snr, ls="", label=method, **STYLES[method])
    axes.margins(x=0.1)
    axes.set_ylim(bottom=0)
    figure.legend(loc="outside right upper", frameon=False)
    named = {f"`{method}`": result for method, result in four.items()}
    named |= {f"`{METHOD}`, K = {count}": result for count, result in split.items()}
    rows = ((name, r.link_bytes_per_s, r.text(), f"{r.snr / SNR:.2f}") for name, r in named.items())
    return Outcome(table(("Method", "Link, bytes/s", "S/N", "Share of a perfect search's"), rows), figure)
