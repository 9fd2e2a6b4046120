"""A report as text, and the picture of a recording's levels."""

import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from chirpline_plugins.commands.inspection.levels import Levels

_SHOWN_NAMES = 8


def as_text(report: Mapping[str, Any]) -> str:
    rows = [("kind", report["kind"])] if report["kind"] else []
    rows += _recording(report["recording"]) if report["recording"] else ()
    rows += _array(report["array"]) if report["array"] else ()
    for label, key in (("assumed", "assumptions"), ("warning", "warnings"), ("needs", "needs")):
        rows += [(label, text) for text in report[key]]
    rows += [("error", report["error"])] if report["error"] else ()
    lines = [report["path"]]
    name = "(" + "|".join(re.escape(str(path)) for path in (lines[0], Path(lines[0]).absolute())) + ")"
    for label, text in rows:
        own = re.sub(rf"^{name}: ", "", re.sub(rf"^{name} (?=[a-z])", "it ", text))
        lines += textwrap.wrap(
            own,
            110,
            initial_indent=f"  {label:10}",
            subsequent_indent=" " * 12,
            break_long_words=False,
            break_on_hyphens=False,
        )
    return "".join(f"{''.join(c if c.isprintable() else '?' for c in line)}\n" for line in lines)


def _recording(facts: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    shown = {key: _shown(value) for key, value in facts.items()}
    inputs = " of {antennas} antenna(s) in {polarisations} polarisation(s)" if facts["antennas"] else ""
    yield "holds", f"{{holds}}{inputs}".format(**shown)
    yield (
        "band",
        "{bottom_mhz} to {top_mhz} MHz: {channels} channel(s), {bandwidth_mhz} MHz in all".format(**shown),
    )
    if facts["coding"]:
        yield "sideband", shown["sideband"].replace("lower", "lower (frequencies descend in the file)")
        yield "coding", facts["coding"]
    yield "start", f"{shown['start_utc']} UTC, MJD {_shown(facts['start_mjd'], '.10f')}"
    yield "length", "{duration_s} s: {samples} samples, {sample_rate_hz} a second".format(**shown)
    if field := [*filter(None, [facts["target"]]), *_pairs(facts["pointing"] or {})]:
        yield "field", ", ".join(field)
    if levels := facts["levels"]:
        parts = [f"mean {_shown(levels['mean'], '.4g')}", f"rms {_shown(levels['rms'], '.4g')}"]
        if "clipped_share" in levels:
            parts.append(f"{levels['clipped_share']:.2%} clipped, once made 8-bit")
        silent = len(levels.get("silent_inputs", ())), levels.get("silent_channels")
        parts += [f"{n} silent {what}(s)" for n, what in zip(silent, ("input", "channel"), strict=True) if n]
        yield "levels", ", ".join(parts)
        masked, read = (f"{100 * levels[key]:.3g}%" for key in ("masked_share", "examined_share"))
        yield "gaps", ", ".join([f"{masked} masked in the {read} that was read", *_pairs(facts["counters"])])


def _array(facts: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    yield "antennas", f"{facts['antennas']}: {_names(facts['names'])}"
    yield "site", ", ".join(_pairs(facts["site"] or {})) or "?"
    relief_m = np.ptp(facts["positions_m"], axis=0)[2]
    yield (
        "extent",
        f"baselines up to {facts['max_baseline_m']:.1f} m, {relief_m:.1f} m from lowest to highest",
    )
    yield "diameter", f"{_shown(facts['dish_diameter_m'])} m"
    delays_ns = 1e9 * np.array(facts["delays_s"])
    yield "delays", f"{delays_ns.min():.1f} to {delays_ns.max():.1f} ns" if delays_ns.any() else "none"
    yield "flagged", f"{len(facts['flagged'])}: {_names(facts['flagged'])}" if facts["flagged"] else "none"


def _shown(value: Any, form: str = ".9g") -> str:
    return "?" if value is None else format(value, form) if isinstance(value, float) else str(value)


def _pairs(values: Mapping[str, Any]) -> list[str]:
    return [f"{key} {_shown(value)}" for key, value in values.items()]


def _names(names: Sequence[str]) -> str:
    return ", ".join(names[:_SHOWN_NAMES]) + " and more" * (len(names) > _SHOWN_NAMES)


def draw(path: Path, recordings: Sequence[tuple[str, Levels]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3 * len(recordings)), layout="constrained")
    rows = figure.subplots(len(recordings), 2, squeeze=False, width_ratios=(2, 1))
    for (name, levels), (left, right) in zip(recordings, rows, strict=True):
        bottom, top = levels.band_mhz or (0.0, 1.0)
        edges = np.linspace(bottom, top, len(levels.bandpass) + 1)
        left.plot((edges[1:] + edges[:-1]) / 2, levels.bandpass, drawstyle="steps-mid", linewidth=0.8)
        left.set(xlabel="Frequency (MHz)" if levels.band_mhz else "Part of the band", ylabel="Mean level")
        left.set_title(Path(name).name, parse_math=False, loc="left")
        if levels.values.size:
            values = levels.values.astype(float)
            low, high = np.percentile(values, (0.1, 99.9))
            is_whole = high - low < 300 and abs(high) < 1e9 and (values == values.round()).all()
            right.hist(
                values, np.arange(np.floor(low) - 0.5, high + 1) if is_whole else np.linspace(low, high, 101)
            )
        right.set(xlabel="Value", ylabel="Samples")
    figure.savefig(path)
