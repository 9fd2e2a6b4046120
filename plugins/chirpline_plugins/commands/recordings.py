"""Sorts files of spectra or visibilities into recordings, and searches each."""

import csv
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import chirpline
from chirpline import Deployment, InputError, dispersion
from chirpline.runtime.display import show_result
from chirpline_plugins.sources.detect import SPECTRUM_KINDS, detect_kind
from chirpline_plugins.sources.recording.base import Recording
from chirpline_plugins.sources.recording.files import find_files, without_warnings
from chirpline_plugins.sources.recording.spectra import widest_boxcar_s
from chirpline_plugins.sources.recording.timeline import Part
from chirpline_plugins.sources.visibilities import Visibilities

CANDIDATES = "candidates.csv"
_FEWEST_DUMPS = 8


def plan_recordings(
    patterns: Sequence[str],
    search: Mapping[str, float],
    settings: Sequence[str],
    left_out: list[str] | None = None,
) -> dict[str, Deployment]:
    """A checked deployment for each recording, under a name that suits a folder.

    `left_out` gets the reason for each scan that cannot be searched while others can.
    """
    by_kind: dict[str, list[Path]] = {}
    for path in find_files(patterns, Path()):
        if (kind := detect_kind(path)) not in (*SPECTRUM_KINDS, Visibilities.name):
            raise InputError(
                f"{path} holds voltages ({kind}), and `chirpline search` takes spectra or visibilities. "
                "Write a deployment with `chirpline init`, and use `chirpline run`."
            )
        by_kind.setdefault(kind, []).append(path)
    deployments: dict[str, Deployment] = {}
    with without_warnings():
        for kind, paths in by_kind.items():
            own = [setting for setting in settings if setting.startswith("source.")]
            if kind == Visibilities.name and any(s.startswith("source.coherent_dm=") for s in own):
                raise InputError("--coherent-dm is for spectra, and these are visibilities. Leave it out.")
            source = chirpline.load_deployment({"source": _source(kind, paths)}, own).open_source()
            if isinstance(source, Visibilities):
                deployments |= _scans(source, search, settings, left_out)
                continue
            if "radius_deg" in search or any(s.startswith("telescope.calibration=") for s in settings):
                raise InputError(
                    f"{paths[0]} holds one beam's spectra. Leave out --radius-deg and --calibration."
                )
            if not isinstance(source, Recording):
                raise InputError("source.kind comes from the files. Remove that --set.")
            for parts in _recordings(source.parts()):
                path, tables = parts[0].path, _source(kind, [part.path for part in parts])
                sample_s = float(1 / parts[0].signal.rate_hz)
                deployments[_name(path, deployments)] = _deployment(tables, path, sample_s, search, settings)
    return deployments


def _scans(
    source: Visibilities, search: Mapping[str, float], settings: Sequence[str], left_out: list[str] | None
) -> dict[str, Deployment]:
    deployments: dict[str, Deployment] = {}
    chosen, reasons = source.options.scan, {}
    for number in [chosen] if chosen else range(1, len(source.scans()) + 1):
        scan, tables = (
            source.scan(number),
            {"kind": source.name, "files": list(source.options.files), "scan": number},
        )
        path = scan.parts[0].file.path
        try:
            name = _name(path.with_stem(f"{path.stem}_scan{number}"), deployments)
            deployments[name] = _deployment(tables, path, scan.dump_s, search, settings)
        except InputError as error:
            reasons[number] = str(error)
    if reasons and (left_out is None or not deployments):
        raise InputError(reasons[min(reasons)])
    if left_out is not None:
        left_out += [f"Scan {number} was not searched. {reason}" for number, reason in reasons.items()]
    return deployments


def _source(kind: str, paths: Sequence[Path]) -> dict[str, Any]:
    return {"kind": kind, "files": [str(path.absolute()) for path in paths]}


def _recordings(parts: Sequence[Part]) -> list[list[Part]]:
    recordings: list[list[Part]] = []
    for part in sorted(parts, key=lambda part: part.start_s):
        before = [recording for recording in recordings if _continues(part, recording[-1])]
        before = [recording for recording in before if all(map(part.shares_field, recording))]
        # The beams of one telescope all end together, and only their positions tell them apart.
        if len(before) > 1:
            before = [recording for recording in before if recording[-1].pointing == part.pointing]
        if len(before) == 1:
            before[0].append(part)
        else:
            recordings.append([part])
    return recordings


def _continues(part: Part, earlier: Part) -> bool:
    adjacent = (part.start_s - earlier.end_s) * part.signal.rate_hz <= 1 and part.follows(earlier)
    return adjacent and part.signal.facts() == earlier.signal.facts()


def _deployment(
    source: dict[str, Any], path: Path, sample_s: float, search: Mapping[str, float], settings: Sequence[str]
) -> Deployment:
    widest_s = search.get("max_width_s", widest_boxcar_s(sample_s))
    widths = {"min_width_s": max(1e-7, min(sample_s, widest_s)), "max_width_s": min(100.0, widest_s)}
    method = "tree" if source["kind"] in SPECTRUM_KINDS else "fourier-tree"
    deployment = chirpline.load_deployment(
        {"source": source, "search": {"methods": [method], **widths, **search}}, settings
    )
    stream = deployment.open_source().describe()
    if "scan" in source and (stream.samples or 0) < _FEWEST_DUMPS:
        raise InputError(f"{path}: {stream.samples} dump(s) are too few to tell a pulse from the steady sky.")
    if stream.band.bottom_hz <= 0:
        raise InputError(f"{path}: its band reaches down to 0 Hz. Correct its header.")
    if (sweep_s := dispersion.sweep_s(deployment.search.dm_min, stream)) >= (stream.duration_s or math.inf):
        raise InputError(
            f"{path} lasts {stream.duration_s:.3g} s, but a DM of {deployment.search.dm_min:g} "
            f"takes {sweep_s:.3g} s to cross its band. Lower --dm-min, or give a longer recording."
        )
    return deployment


def _name(path: Path, taken: Mapping[str, Any]) -> str:
    """Safe as a folder and as a spreadsheet's cell."""
    name = stem = re.sub(r"[^\w.+-]", "_", path.stem).lstrip(".+-") or "recording"
    number = 1
    while name in taken or name == CANDIDATES:
        name = f"{stem}_{(number := number + 1)}"
    return name


def search_recordings(deployments: Mapping[str, Deployment], out: Path, overwrite: bool) -> None:
    if len(deployments) == 1:
        (deployment,) = deployments.values()
        show_result(chirpline.run(deployment, out, overwrite=overwrite, progress=True))
        return
    if out.exists() and not out.is_dir():
        raise InputError(f"--out {out} is a file. Give a folder.")
    for folder in (out, *(out / name for name in deployments)):
        if not overwrite and any((folder / name).exists() for name in (CANDIDATES, "run.json")):
            raise InputError(f"{folder} holds earlier results. Choose another --out, or add --overwrite.")
    found = 0
    for number, (name, deployment) in enumerate(deployments.items(), 1):
        print(f"{name} ({number} of {len(deployments)})", flush=True)
        result = chirpline.run(deployment, out / name, overwrite=overwrite, progress=True)
        found += _collect(out, name, first=number == 1)
        show_result(result)
    print(f"{found} candidate(s) from {len(deployments)} recordings are in {out / CANDIDATES}")


def _collect(out: Path, name: str, first: bool) -> int:
    """Add one recording's rows to the table of all, and count them."""
    if not (own := out / name / CANDIDATES).exists():  # The csv sink is switched off.
        return 0
    count = 0
    with (
        own.open(newline="", encoding="utf-8") as source,
        (out / CANDIDATES).open("w" if first else "a", newline="", encoding="utf-8") as target,
    ):
        rows = csv.DictReader(source)
        writer = csv.DictWriter(target, [*(rows.fieldnames or ()), "recording"], lineterminator="\n")
        if first:
            writer.writeheader()
        for row in rows:
            writer.writerow(row | {"recording": name, "plot": row["plot"] and f"{name}/{row['plot']}"})
            count += 1
    return count
