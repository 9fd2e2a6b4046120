"""`python -m docs.studies [NAME]...`"""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer
from docs.studies import antennas, costs, delays, example, images, link, overlap, triggers, widths
from docs.studies.page import ROOT, Outcome, publish
from threadpoolctl import threadpool_limits

STUDIES: dict[str, Callable[[], Outcome]] = {
    module.__name__.removeprefix("docs.studies."): module.study
    for module in (link, antennas, widths, delays, overlap, triggers, images, example, costs)
}


def main(
    names: Annotated[list[str] | None, typer.Argument(help=f"Any of {', '.join(STUDIES)}.")] = None,
    page: Annotated[Path, typer.Option(exists=True, dir_okay=False)] = ROOT / "docs" / "comparison.md",
) -> None:
    """Rerun the named studies, or all, and rewrite their tables in the page and their figures beside it."""
    if unknown := set(names or ()) - set(STUDIES):
        raise typer.BadParameter(f"there is no study {min(unknown)!r}. Choose from {', '.join(STUDIES)}.")
    for name in names or STUDIES:
        start_s = time.process_time()
        with threadpool_limits(1):
            outcome = STUDIES[name]()
        publish(name, outcome, page)
        print(f"{name} ({time.process_time() - start_s:.0f} s of CPU)\n\n{outcome.text}\n", flush=True)


if __name__ == "__main__":
    application = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    application.command()(main)
    application(prog_name="python -m docs.studies")
