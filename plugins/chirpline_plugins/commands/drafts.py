"""Works out a deployment from a recording and an antenna table."""

import copy
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import chirpline
from chirpline import InputError, Stream, dispersion, sky
from chirpline.arrays import describe_table
from chirpline_plugins.commands.draft_text import Draft
from chirpline_plugins.formats.headers import posix_s_to_utc
from chirpline_plugins.sources.detect import SPECTRUM_KINDS, detect_kind
from chirpline_plugins.sources.recording.base import Recording
from chirpline_plugins.sources.recording.files import find_files, natural_key, without_warnings
from chirpline_plugins.sources.recording.spectra import widest_boxcar_s
from chirpline_plugins.sources.visibilities import Visibilities

USUAL_WIDTH_S, USUAL_DM_MAX = 1e-3, 1000.0
MAX_WIDTHS_IN_SWEEP = 2000
MAX_BEAMS_IN_RADIUS = 16
"""These two keep a first search small enough for a laptop."""
LEAST_USEFUL_SAMPLES, LEAST_USEFUL_DUMPS = 1000, 64
CHIRP_METHODS = {"chirpolator", "chirpolator-subband", "chimageator"}
"""Their cost rises steeply as the lowest DM falls."""
WIDEST_SEARCH = {"dm_min": 0.0, "dm_max": 1e5, "min_width_s": 1e-7, "max_width_s": 100.0}
"""Agrees with any one key that a user sets."""
ZENITH = {"azimuth_deg": 0.0, "elevation_deg": 90.0}
EXAMPLE: dict[str, Any] = {
    "telescope": {
        "antennas": {"count": 8, "max_baseline_m": 200},
        "latitude_deg": 34.0,
        "longitude_deg": -107.0,
        "height_m": 2000.0,
        "dish_diameter_m": 25.0,
    },
    "pointing": {"azimuth_deg": 40.0, "elevation_deg": 65.0},
    "source": {
        "kind": "simulator",
        "duration_s": 0.5,
        "centre_mhz": 330.0,
        "bandwidth_mhz": 4.0,
        "pulses": [{"time_s": 0.2, "dm": 50.0, "width_s": 0.002, "snr": 40.0}],
    },
}


def draft_deployment(patterns: Sequence[str], antennas: Path | None, settings: Sequence[str]) -> Draft:
    """A checked deployment for some files, or for the simulator if there are none."""
    given = {setting.partition("=")[0].strip() for setting in settings}
    draft = Draft({} if patterns else copy.deepcopy(EXAMPLE))
    if patterns:
        _add_recording(draft, patterns, settings)
    if draft.tables["source"]["kind"] == Visibilities.name:
        if antennas:
            raise InputError("Visibilities bring their own antennas. Leave out --antennas.")
    elif draft.tables["source"]["kind"] not in SPECTRUM_KINDS:
        if antennas:
            _add_telescope(draft, antennas, given)
        elif patterns:
            raise InputError("Voltages need the antennas' positions. Give their table with --antennas.")
    draft.unknown = [key for key in draft.unknown if key not in given]
    if given & {"pointing.azimuth_deg", "pointing.elevation_deg"}:
        draft.unknown = [key for key in draft.unknown if not key.startswith("pointing.")]
    deployment = chirpline.load_deployment(draft.tables | {"search": WIDEST_SEARCH}, settings)
    stream = deployment.describe(deployment.open_source())
    if stream.array and not stream.array.dish_diameter_m:
        draft.stand_in("telescope", dish_diameter_m=1e-2)
    chosen = {key: value for key, value in deployment.search if f"search.{key}" in given}
    draft.summary = _summary(deployment.tables["source"]["kind"], stream)
    draft.tables["search"] = _suggest_search(stream, chosen, draft.notes)
    _note_limits(draft, stream)
    if stream.array and "radius_deg" not in chosen and "telescope.dish_diameter_m" not in draft.unknown:
        _limit_field(draft, stream, stream.array)
    with without_warnings():
        draft.tables = chirpline.load_deployment(draft.tables, settings).tables
    return draft


def _add_recording(draft: Draft, patterns: Sequence[str], settings: Sequence[str]) -> None:
    names = [str(path) for path in find_files(patterns, Path())]
    if names == sorted(names) and names != sorted(names, key=natural_key):
        names.sort(key=natural_key)
        draft.notes.append("The files were put in natural order (2 before 10). Check it against the table.")
    kind = detect_kind(Path(names[0]))
    draft.tables["source"] = {"kind": kind, "files": names}
    if kind in SPECTRUM_KINDS:
        return
    source = chirpline.load_deployment(
        draft.tables, [s for s in settings if s.startswith("source.")]
    ).open_source()
    if isinstance(source, Visibilities):
        if (scans := len(source.scans())) > 1:
            draft.tables["source"]["scan"] = 1
            draft.notes.append(
                f"source.scan chooses one of {scans} scans. `chirpline search` takes them all."
            )
        return
    try:
        with without_warnings():
            pointing = source.parts()[0].pointing if isinstance(source, Recording) else None
    except InputError as error:
        names_a_key = re.search(r"source\.(?!kind|files)[a-z]", str(error))
        hint = " To init, give a key as --set source.KEY=VALUE." if names_a_key else ""
        raise InputError(f"{error}{hint}") from error
    if pointing:
        ra_deg, dec_deg = round(pointing.longitude_deg, 7), round(pointing.latitude_deg, 7)
        draft.tables["pointing"] = {"ra_deg": ra_deg, "dec_deg": dec_deg}
    elif kind == "lwa":
        draft.tables["pointing"] = dict(ZENITH)
    else:
        draft.stand_in("pointing", ra_deg=0.0, dec_deg=0.0)


def _add_telescope(draft: Draft, antennas: Path, given: set[str]) -> None:
    draft.tables["telescope"] = {"antennas": str(antennas)}
    if given & {"telescope.columns", "telescope.origin_itrf_m"}:
        return  # Loading the deployment then says what else the table lacks.
    facts = describe_table(antennas)
    if facts.site is None:
        draft.stand_in("telescope", latitude_deg=0.0, longitude_deg=0.0, height_m=0.0)
    if facts.dish_diameter_m is None:
        draft.stand_in("telescope", dish_diameter_m=1e-2)


def _summary(kind: str, stream: Stream) -> str:
    band, facts = stream.band, [kind]
    if stream.array:
        facts += [f"{stream.array.antennas} antenna(s)", f"{stream.polarisations} polarisation(s)"]
    facts.append(f"{band.channels} channel(s) from {band.bottom_hz / 1e6:.6g} to {band.top_hz / 1e6:.6g} MHz")
    if stream.duration_s:
        facts.append(f"{stream.duration_s:.4g} s from {posix_s_to_utc(stream.start_ns // 10**9)} UTC")
    return ", ".join(facts) + "."


def _suggest_search(stream: Stream, chosen: dict[str, Any], notes: list[str]) -> dict[str, Any]:
    """The usual search, cut down to what the recording allows, around the keys that the user has chosen."""
    if stream.band.bottom_hz <= 0:
        raise InputError("The band reaches down to 0 Hz. Correct its centre frequency or its width.")
    sample_s, duration_s = 1 / stream.sample_rate_hz, stream.duration_s or math.inf
    width_s = max(sample_s, min(USUAL_WIDTH_S, duration_s / 200) if stream.array else 0, 1e-7)
    width_s = chosen.get("min_width_s", min(width_s, chosen.get("max_width_s", 100)))
    sweep_s = min(duration_s / 2, MAX_WIDTHS_IN_SWEEP * width_s if stream.array else math.inf)
    dm_max = _rounded(min(USUAL_DM_MAX, sweep_s / dispersion.sweep_s(1.0, stream)))
    if dm_max < USUAL_DM_MAX and "dm_max" not in chosen and not _is_too_short(stream):
        notes.append(f"search.dm_max stops where a pulse takes {sweep_s:.2g} s to cross the band.")
    dm_max = chosen.get("dm_max", max(dm_max, chosen.get("dm_min", 0)))
    widest_s = max(width_s, 16 * width_s if stream.array else widest_boxcar_s(sample_s))
    return {
        "methods": ["fourier-tree" if stream.array else "tree"],
        "dm_min": _rounded(dm_max / 20) if CHIRP_METHODS.intersection(chosen.get("methods", ())) else 0.0,
        "dm_max": dm_max,
        "min_width_s": _rounded(width_s, 9),
        "max_width_s": _rounded(min(widest_s, 100), 9),
        "threshold_snr": 8.0,
    }


def _is_too_short(stream: Stream) -> bool:
    least = LEAST_USEFUL_DUMPS if isinstance(stream, chirpline.CorrelatorStream) else LEAST_USEFUL_SAMPLES
    return (stream.samples or math.inf) < least


def _note_limits(draft: Draft, stream: Stream) -> None:
    if _is_too_short(stream):
        draft.notes.append("The recording is too short for a useful search.")
    if stream.array and stream.array.antennas == 1:
        draft.notes.append(
            "The built-in methods need two antennas or more. The power-beam example takes one."
        )
        draft.next_step = "install plugins/examples/power_beam, then chirpline run {0} --method power-beam"
    elif stream.array and _is_too_short(stream):
        draft.next_step = "chirpline image {0}"


def _limit_field(draft: Draft, stream: Stream, array: chirpline.Array) -> None:
    beam = sky.LIGHT_M_PER_S / stream.band.top_hz / max(array.max_baseline_m, 1e-3)
    if (radius := MAX_BEAMS_IN_RADIUS * beam) < sky.field_radius(stream, chirpline.SearchOptions()):
        draft.tables["search"]["radius_deg"] = radius_deg = _rounded(math.degrees(math.asin(radius)))
        draft.notes.append(
            f"search.radius_deg is {radius_deg:g}, less than the primary beam, to keep a first search small."
        )


def _rounded(value: float, digits: int = 2) -> float:
    return float(f"{value:.{digits}g}")
