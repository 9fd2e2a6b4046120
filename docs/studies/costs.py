"""The paper's three-panel comparison, and the antenna counts at which its findings hold."""

from collections.abc import Callable
from itertools import groupby

from docs.studies.page import ROOT, Outcome, table
from docs.studies.scene import METHODS

import chirpline
from chirpline.paper import costs
from chirpline.planning.figure import three_panels
from chirpline.planning.prediction import FIGURES
from chirpline.planning.scaling import ANTENNA_COUNTS, Curves, against_antennas

_IMAGES = "chimageator with images"
_TITLES = ("Before, operations/s", "Link, bytes/s", "After, operations/s")


def study() -> Outcome:
    paper = chirpline.load_deployment(ROOT / "deployments" / "paper.toml")
    curves = against_antennas(paper, METHODS)
    imaging = paper.changed({"methods": {"chimageator": {"link": "images"}}})
    curves[_IMAGES] = Curves(predicted=against_antennas(imaging, ["chimageator"])["chimageator"].predicted)
    example = (
        (method, kind, *(points[36][figure] for figure in FIGURES))
        for method, curve in curves.items()
        for kind, points in (("paper", curve.paper), ("Chirpline", curve.predicted))
        if 36 in points
    )

    def by_formula(figure: str, antennas: int) -> str:
        survey = costs.Survey(antennas=antennas)
        return min(costs.FORMULAS, key=lambda method: getattr(costs.FORMULAS[method](survey), figure))

    def as_built(figure: str, antennas: int) -> str:
        values = {m: curves[m].predicted[antennas][figure] for m in (*costs.FORMULAS, _IMAGES)}
        return " = ".join(m for m, value in values.items() if value <= 1.01 * min(values.values()))

    cheapest = (
        (title, _spans(by_formula, figure, tuple(range(2, 2001))), _spans(as_built, figure, ANTENNA_COUNTS))
        for title, figure in zip(_TITLES, FIGURES, strict=True)
    )
    tables = (
        table(("At 36 antennas", "Source", *_TITLES), example),
        table(("Lowest, by antennas", "By the paper's formulas", "In Chirpline"), cheapest),
    )
    return Outcome("\n\n".join(tables), three_panels(curves))


def _spans(winner: Callable[[str, int], str], figure: str, counts: tuple[int, ...]) -> str:
    runs = ((name, list(run)) for name, run in groupby(counts, lambda count: winner(figure, count)))
    return "; ".join(f"{name} {run[0]}" + (f" to {run[-1]}" if run[1:] else "") for name, run in runs)
