"""What a study gives, and how that gets into the docs."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

ROOT = Path(__file__).resolve().parents[2]


@dataclass(frozen=True)
class Outcome:
    text: str
    figure: Figure | None = None


def publish(name: str, outcome: Outcome, page: Path) -> None:
    """Replace what stands between the study's two marks, and save its figure."""
    start, end = f"<!-- study {name} -->", f"<!-- end of study {name} -->"
    marked = re.compile(f"{start}.*?{end}", re.DOTALL)
    text, count = marked.subn(lambda _: f"{start}\n\n{outcome.text}\n\n{end}", page.read_text("utf-8"))
    if count != 1:
        raise SystemExit(f"{page} must hold {start} and then {end}, once.")
    page.write_text(text, "utf-8")
    if outcome.figure:
        (folder := page.parent / "figures").mkdir(exist_ok=True)
        outcome.figure.savefig(folder / f"study-{name}.png", metadata={"Software": None})


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *([cell(value) for value in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def cell(value: Any) -> str:
    if not isinstance(value, float):
        return "none" if value is None else str(value)
    return f"{value:.0f}" if 100 <= abs(value) < 1e4 else re.sub(r"e\+0?", "e", f"{value:.3g}")


def new_figure(*panels: dict[str, Any]) -> tuple[Figure, list[Axes]]:
    """One panel for each set of axes' settings."""
    figure = Figure((2.5 + 4.5 * len(panels), 4.4), dpi=100, layout="constrained")
    all_axes = [figure.add_subplot(1, len(panels), i + 1, **settings) for i, settings in enumerate(panels)]
    for axes in all_axes:
        axes.grid(alpha=0.25)
    return figure, all_axes


def plain_ticks(axes: Axes, x: Sequence[float] = (), y: Sequence[float] = ()) -> None:
    """Round numbers on logarithmic axes that span too little for powers of ten."""
    for axis, ticks in ((axes.xaxis, x), (axes.yaxis, y)):
        if ticks:
            axis.set_ticks(ticks, [f"{tick:g}" for tick in ticks])
            axis.set_ticks([], minor=True)
