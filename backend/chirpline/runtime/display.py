"""The table that a command shows at the end of a run."""

from typing import TYPE_CHECKING

from chirpline.core.errors import RunError
from chirpline.monitor.progress_line import counted

if TYPE_CHECKING:
    from chirpline.runtime.run import RunResult

__all__ = ["show_result"]

_SHOWN_CANDIDATES = 10
_FORMATS = {
    "snr": ".1f", "time_s": ".4f", "dm": ".2f", "width_s": ".3g", "ra_deg": ".4f", "dec_deg": ".4f",
    "refined_snr": ".1f", "refined_dm": ".3f",
}  # fmt: skip


def show_result(result: "RunResult") -> None:
    """Print the brightest candidates and each method's account. Then raise RunError if it is incomplete."""
    shown = sorted(result.brightest[:_SHOWN_CANDIDATES], key=lambda candidate: candidate.time_s)
    values = [{**vars(candidate), **candidate.columns} for candidate in shown]
    names = [name for name in _FORMATS if any(row.get(name) is not None for row in values)]
    rows = [
        [row["method"] + " (injected)" * row["injected"]]
        + [
            format(row[name], _FORMATS[name]) if isinstance(row.get(name), int | float) else ""
            for name in names
        ]
        for row in values
    ]
    if rows:
        print_table(["method", *names], rows)
    accounts = []
    for name, method in result.telemetry["methods"].items():
        samples = method["samples"]
        shares = [samples["searched"], samples["masked"], samples["dropped"]]
        accounts.append(
            [name, str(method["candidates"]), f"{method['searched_sky_s']:.4g}"]
            + [f"{share / max(samples['received'], 1):.1%}" for share in shares[1:]]
            + [f"{method['real_time_factor']:.3g}"]
        )
    print_table(["method", "candidates", "searched_s", "masked", "dropped", "x real time"], accounts)
    which = f" (the brightest {len(shown)} are shown)" if result.candidates > len(shown) else ""
    elapsed_s = result.telemetry["elapsed_s"]
    print(f"{counted(result.candidates)}{which} in {elapsed_s:.1f} s. Results: {result.out_dir}")
    if not result.complete:
        raise RunError(f"The run is not complete. {result.reason}")


def print_table(headings: list[str], rows: list[list[str]]) -> None:
    """Plain columns that no terminal's width cuts short."""
    widths = [max(map(len, column)) for column in zip(headings, *rows, strict=True)]
    for first, *rest in (headings, *rows):
        cells = [cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True)]
        print("  ".join([first.ljust(widths[0]), *cells]))
    print()
