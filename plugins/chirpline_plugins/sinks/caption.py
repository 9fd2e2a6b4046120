"""The text beside a candidate's plot."""

import math
import re
import textwrap
from collections.abc import Mapping
from typing import Any

import erfa

from chirpline import Candidate, Stream
from chirpline_plugins.sinks.other_tools import best_values
from chirpline_plugins.sinks.text import printable, utc

_LETTERS = 52
_MEASURES = (  # label, column, format, and the label's units in one of the column's
    ("S/N", "snr", ".1f", 1),
    ("time (s)", "time_s", ".6f", 1),
    ("DM (pc/cm³)", "dm", ".6g", 1),
    ("width (ms)", "width_s", ".5g", 1e3),
    ("azimuth (°)", "az_deg", ".4f", 1),
    ("elevation (°)", "el_deg", ".4f", 1),
    ("RA (°)", "ra_deg", ".4f", 1),
    ("Dec (°)", "dec_deg", "+.4f", 1),
)


def caption(candidate: Candidate, stream: Stream, telescope: str) -> list[str]:
    """When and where the pulse was, then the search's values beside the refined ones."""
    best, status = best_values(candidate), candidate.columns.get("refined_status")
    lines = [f"telescope  {printable(telescope)}"[:_LETTERS]] if telescope else []
    lines += [
        f"method     {printable(candidate.method)}"[:_LETTERS],
        f"UTC        {utc(stream, best.time_s):%Y-%m-%d %H:%M:%S.%f}",
        f"MJD        {best.mjd:.10f} at {stream.top_hz / 1e6:.8g} MHz",
    ]
    if best.ra_deg is not None and best.dec_deg is not None:
        lines.append(f"ICRS       {_sexagesimal(best.ra_deg, best.dec_deg)}")
    if candidate.low_mhz is not None and candidate.high_mhz is not None:
        lines.append(f"found in   {candidate.low_mhz:.7g} to {candidate.high_mhz:.7g} MHz")
    lines += ["", f"{'':15}{'search':14}{'refined' if status else ''}"]
    for label, column, form, scale in _MEASURES:
        found = _measured(vars(candidate), column, form, scale)
        refined = _measured(candidate.columns, f"refined_{column}", form, scale)
        if found or refined:
            lines.append(f"{label:15}{found:14}{refined}")
    for label, remark in (("Refined", status), ("Caveat", candidate.caveat)):
        if remark and remark != "confirmed":
            lines += textwrap.wrap(printable(f"{label}: {remark}"), _LETTERS, max_lines=2)
    return [line.rstrip() for line in lines]


def _measured(values: Mapping[str, Any], column: str, form: str, scale: float) -> str:
    """A value with its error, as far as they are known."""
    value, error = values.get(column), values.get(re.sub("(_s|_deg|)$", r"_error\1", column, count=1))
    if value is None or not math.isfinite(value):
        return ""
    return f"{value * scale:{form}}" + ("" if error is None else f" ± {error * scale:.2g}")


def _sexagesimal(ra_deg: float, dec_deg: float) -> str:
    _, ra = erfa.a2tf(2, math.radians(ra_deg))
    sign, dec = erfa.a2af(1, math.radians(dec_deg))
    return "{:02}:{:02}:{:02}.{:02} {}{:02}:{:02}:{:02}.{}".format(*ra.item(), sign.decode(), *dec.item())
