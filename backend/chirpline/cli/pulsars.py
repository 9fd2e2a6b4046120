"""`chirpline pulsars`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from chirpline.cli.arguments import AsJson, Overwrite, check_plot
from chirpline.core.errors import InputError

_BANDWIDTHS_MHZ = (1.0, 3.0, 10.0, 30.0, 100.0, 400.0, 1000.0)


def pulsars(
    catalogue: Annotated[
        Path, typer.Argument(metavar="CATALOGUE", help="A CSV file, a table from psrcat, or psrcat.db.")
    ],
    centre_mhz: Annotated[float, typer.Option(metavar="X", help="The middle of your band.")] = 1400.0,
    bandwidth_mhz: Annotated[float, typer.Option(metavar="X", help="Its width.")] = 400.0,
    as_json: AsJson = False,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the share against bandwidth.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Show the share of known pulsars that have several pulses in the band at once."""
    import numpy as np

    from chirpline.catalogue import read_periods
    from chirpline.paper.isolation import CENTRES_MHZ, isolation_figure, share_not_isolated

    if not 0 < bandwidth_mhz < 2 * centre_mhz < 1e7:
        raise InputError(
            f"No radio band is {bandwidth_mhz:g} MHz wide at {centre_mhz:g} MHz. Give both in MHz, "
            "with --bandwidth-mhz above zero and below twice --centre-mhz."
        )
    if plot is not None:
        check_plot(plot, overwrite)
    periods_s, dms = read_periods(catalogue)
    known = np.isfinite(periods_s + dms)
    periods_s, dms = periods_s[known], dms[known]

    def band(centre: float, width: float) -> dict[str, float]:
        share = share_not_isolated(periods_s, dms, centre, width)
        return {"centre_mhz": centre, "bandwidth_mhz": width, "share": share}

    report = {
        "pulsars": len(dms),
        "left_out": len(known) - len(dms),
        **band(centre_mhz, bandwidth_mhz),
        "bands": [
            band(centre, width) for centre in CENTRES_MHZ for width in _BANDWIDTHS_MHZ if width < centre
        ],
    }
    if plot is not None:
        isolation_figure(periods_s, dms, centre_mhz, bandwidth_mhz).savefig(plot)
    print(json.dumps(report, indent=2) if as_json else _text(report))


def _text(report: dict[str, Any]) -> str:
    rows: dict[float, str] = {}
    for band in report["bands"]:
        rows[band["centre_mhz"]] = rows.get(band["centre_mhz"], "") + f"{band['share']:8.1%}"
    return "\n".join(
        [
            "{share:.1%} of {pulsars} pulsars break the isolated-chirp condition in {bandwidth_mhz:g} MHz at "
            "{centre_mhz:g} MHz.\nLeft out for want of a period or a DM: {left_out}.\n".format(**report),
            "bandwidth (MHz)" + "".join(f"{width:8g}" for width in _BANDWIDTHS_MHZ),
            *(f"{f'at {centre:g} MHz':15}{shares}" for centre, shares in rows.items()),
        ]
    )
