"""Opens a file as a run would, and reports what came of it. A fact that is not known is None."""

import logging
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import asdict
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np

import chirpline
from chirpline import Array, Deployment, InputError, Pointing, RunError, Site, Stream
from chirpline_plugins.commands.inspection.levels import Levels, measure
from chirpline_plugins.formats import headers, vdif
from chirpline_plugins.sources import detect
from chirpline_plugins.sources.recording import files, samples
from chirpline_plugins.sources.recording.base import Recording

Report = dict[str, Any]
_BAND = ("bottom_mhz", "top_mhz", "centre_mhz")
_RATE = ("bandwidth_mhz", "sideband", "sample_rate_hz", "duration_s")
_STAND_INS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "source.centre_mhz": (1e4, _BAND),
    "source.bandwidth_mhz": (1.0, (*_BAND[:2], *_RATE, "start_utc", "start_mjd")),
    "source.start_utc": ("2000-01-01T00:00:00", ("start_utc", "start_mjd")),
    "source.order": ("TAFP", ()),
    "source.scan": (1, ()),
    "telescope.latitude_deg": (0.0, ("site",)),
    "telescope.longitude_deg": (0.0, ("site",)),
    "telescope.dish_diameter_m": (1.0, ("dish_diameter_m",)),
    "telescope.delay_tracked": (False, ()),
}
"""For a key that a refusal asks for: a value that lets the reading go on, and the facts that stay unknown."""


def examine(patterns: Sequence[str], settings: Sequence[str]) -> Iterator[tuple[Report, Levels | None]]:
    """A report on each file by itself. One that cannot be read does not stop the others."""
    for pattern in patterns:
        try:
            paths = files.find_files([pattern], Path())
        except InputError as error:
            yield _blank(pattern) | {"error": str(error)}, None
            continue
        for path in paths:
            report, levels = _blank(str(path)), None
            try:
                levels = _examine(path, settings, report)
            except (InputError, RunError) as error:
                report["error"] = str(error)
                report["needs"] = [need for need in report["needs"] if need != str(error)]
            yield report, levels


def _blank(path: str) -> Report:
    facts = dict.fromkeys(("kind", "recording", "array", "error"))
    return {"path": path, **facts, "needs": [], "warnings": [], "assumptions": []}


def _examine(path: Path, settings: Sequence[str], report: Report) -> Levels | None:
    if path.suffix.lower() == ".toml":
        with _listening(report):
            report["kind"], deployment = "deployment", chirpline.load_deployment(path, settings)
            report["array"] = deployment.array and _array(deployment.array)
            return _recording(deployment, report)
    is_named = any(setting.partition("=")[0].strip() == "source.kind" for setting in settings)
    is_table = not is_named and detect.formats_of(path)[:1] in ([detect.TEXT], [detect.METAFITS])
    kind = "dada" if is_table or is_named else detect.detect_kind(path)  # a deployment needs some source
    tables: dict[str, Any] = {"source": {"kind": kind, "files": [str(path)]}}
    if is_table:
        tables["telescope"] = {"antennas": str(path)}
    foreign = () if is_named else "source." if is_table else "telescope."
    own = [setting for setting in settings if not setting.strip().startswith(foreign)]
    unknown: set[str] = set()
    is_paired = False
    while True:
        try:
            with _listening(report):
                deployment = chirpline.load_deployment(tables, own)
                report["kind"] = "antennas" if is_table else deployment.tables["source"]["kind"]
                is_paired = bool(deployment.tables["source"].get("paired_channels"))
                report["array"] = deployment.array and _array(deployment.array)
                levels = None if is_table else _recording(deployment, report)
            break
        except InputError as error:
            if not _stand_in(path, tables, str(error), unknown, report, is_paired):
                raise
    facts = report["array" if is_table else "recording"]
    facts.update(dict.fromkeys(unknown))
    if levels and "bottom_mhz" in unknown:
        levels.band_mhz = None
    return levels


def _stand_in(
    path: Path, tables: dict[str, Any], refusal: str, unknown: set[str], report: Report, is_paired: bool
) -> bool:
    """Give a value to each key that a refusal names, and say whether there was a new one."""
    is_new = False
    report["needs"].append(refusal)
    for name, (value, facts) in _STAND_INS.items():
        table, key = name.split(".")
        if name in refusal and key not in tables.get(table, {key}):
            if key == "bandwidth_mhz" and report["kind"] == "vdif":
                value, is_measured, second = _vdif_rate(path, is_paired)
                if is_measured:
                    report["needs"].append(
                        f"Its frames' numbers suggest {name} = {value:.12g}, as used here."
                    )
                    facts = ("sideband",)
                else:
                    report["needs"].append(f"It starts and ends in the second {second} UTC.")
            tables[table][key], is_new = value, True
            unknown.update(facts)
    return is_new


def _vdif_rate(path: Path, is_paired: bool) -> tuple[float, bool, str]:
    """The least bandwidth, in MHz, that the first second's frames allow; whether it ends; and its UTC."""
    try:
        header = vdif.parse_header(files.read_bytes(path, 0, vdif.HEADER_BYTES).tobytes())
    except vdif.FrameError:
        return 1.0, False, "?"
    frames = path.stat().st_size // header.frame_bytes
    words = np.memmap(path, "<u4", "r", shape=(frames, header.frame_bytes // 4))[:, :2]
    end = bisect_right(words, header.seconds, key=lambda own: own[0] & 0x3FFFFFFF)
    last = words[max(0, end - 256) : end + 256]
    numbers = last[last[:, 0] & 0xBFFFFFFF == header.seconds, 1] & 0xFFFFFF  # of valid frames
    rate_hz = (1 + int(numbers.max(initial=0))) * header.samples
    return (
        rate_hz * header.channels / (1 + is_paired) * header.parts / 2e6,
        end < frames,
        headers.posix_s_to_utc(header.posix_s),
    )


@contextmanager
def _listening(report: Report) -> Iterator[None]:
    """Put what the readers warn of and assume into the report, and not on the terminal."""
    logger, handler = logging.getLogger("chirpline"), BufferingHandler(1 << 30)
    level, propagate = logger.level, logger.propagate
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagate
        said = {record.getMessage(): record.levelno >= logging.WARNING for record in handler.buffer}
        report["warnings"] = [text for text, is_warning in said.items() if is_warning]
        report["assumptions"] = [text for text, is_warning in said.items() if not is_warning]


def _recording(deployment: Deployment, report: Report) -> Levels | None:
    source = deployment.open_source()
    part = source.parts()[0] if isinstance(source, Recording) else None
    if part and report["kind"] != "deployment":
        count = part.signal.antennas
        array = Array(Site(0, 0, 0), tuple(map(str, range(count))), np.zeros((count, 3)), 1.0)
        source = deployment.open_source(array=array, pointing=Pointing(0, 90, tracked=False))
    with closing(source):
        stream = deployment.describe(source)
        report["recording"] = facts = _stream(stream)
        if stream.array and not part:
            report["array"] = _array(stream.array)
        if part and isinstance(source, Recording):
            facts["sideband"] = "lower" if part.signal.descending else "upper"
            facts["coding"] = samples.describe(part.coding, source.holds_spectra)
            facts["coding"] += "" if source.holds_spectra else ", real" if part.signal.real else ", complex"
            pointing = deployment.pointing or part.pointing
            facts |= {"target": part.target or None, "pointing": _pointing(pointing)}
        levels = None if source.live or not stream.samples else measure(source, stream)
        facts |= {"levels": levels and levels.facts, "counters": dict(source.counters)}
    return levels


def _stream(stream: Stream) -> Report:
    band, (seconds, nanoseconds) = stream.band, divmod(stream.start_ns, 10**9)
    return {
        "holds": {"antenna": "voltages", "baseline": "visibilities", "beam": "spectra"}.get(
            next((axis for axis in stream.axes if axis != "time"), "")
        ),
        "bottom_mhz": band.bottom_hz / 1e6,
        "top_mhz": band.top_hz / 1e6,
        "centre_mhz": band.centre_hz / 1e6,
        "bandwidth_mhz": band.width_hz / 1e6,
        "channels": band.channels,
        "antennas": stream.array and stream.array.antennas,
        "polarisations": stream.polarisations,
        "start_utc": f"{headers.posix_s_to_utc(seconds)}.{nanoseconds:09}".rstrip("0").rstrip("."),
        "start_mjd": stream.mjd(0),
        "sample_rate_hz": stream.sample_rate_hz,
        "samples": stream.samples,
        "duration_s": stream.duration_s,
        "pointing": _pointing(stream.pointing),
        **dict.fromkeys(("sideband", "coding", "target", "levels")),
    }


def _pointing(pointing: Pointing | None) -> Report | None:
    if pointing is None:
        return None
    names = ("ra_deg", "dec_deg") if pointing.tracked else ("azimuth_deg", "elevation_deg")
    return dict(zip(names, (pointing.longitude_deg, pointing.latitude_deg), strict=True))


def _array(array: Array) -> Report:
    paths = array.calibration
    flagged = np.broadcast_to(paths.flagged.any(axis=1), array.antennas)
    return {
        "antennas": array.antennas,
        "site": asdict(array.site),
        "dish_diameter_m": array.dish_diameter_m or None,
        "max_baseline_m": array.max_baseline_m,
        "names": list(array.names),
        "flagged": [name for name, is_flagged in zip(array.names, flagged, strict=True) if is_flagged],
        "positions_m": array.positions_m.tolist(),
        "delays_s": np.broadcast_to(paths.delays_s, (array.antennas, paths.delays_s.shape[1])).tolist(),
    }
