"""Writes what a simulated observation leaves on disk: recordings, a deployment that reads them, the truth."""

import csv
import json
import math
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w
from rich.console import Console
from rich.progress import track

import chirpline
from chirpline import Deployment, InputError, VoltageStream
from chirpline_plugins.commands.simulation.results import measured
from chirpline_plugins.formats.dada import write_dada
from chirpline_plugins.sources.simulator import Simulator

TRUTH_VERSION = 1
DEPLOYMENT, ANTENNAS, TRUTH = "deployment.toml", "antennas.csv", "truth.json"
_BLOCK_BYTES = 8 << 20


class Observation:
    """A deployment whose source is the simulator."""

    def __init__(self, deployment: Deployment) -> None:
        simulator = deployment.open_source()
        if not isinstance(simulator, Simulator):
            raise InputError(
                f'source.kind is "{simulator.name}", which cannot be simulated. Add '
                "--set source.kind=simulator, with source.centre_mhz, source.bandwidth_mhz and source.pulses."
            )
        self.deployment, self.simulator = deployment, simulator
        self.stream: VoltageStream = simulator.describe()
        self.truth = simulator.truth()
        if (elevation_deg := min([90.0, *(pulse.el_deg or 0.0 for pulse in self.truth)])) < 0:
            raise InputError(
                f"A pulse is {-elevation_deg:.3g} degrees below the horizon. Check [pointing], the site and "
                "source.start_utc."
            )

    def write_recording(self, folder: Path, overwrite: bool) -> Path:
        """Write a DADA file for each antenna, and return the deployment that searches them."""
        stream = self.stream
        assert stream.samples is not None
        files = [f"ant{row:02d}.dada" for row in range(stream.array.antennas)]
        _prepare(folder, files, overwrite, math.prod(stream.shape(stream.samples)))
        step = max(1, _BLOCK_BYTES // math.prod(stream.shape(1)))
        console = Console(stderr=True)
        blocks = track(
            filter(None, self.simulator.blocks(stream, step)), "Simulating", math.ceil(stream.samples / step),
            console=console, transient=True, disable=not console.is_terminal,
        )  # fmt: skip
        names = {"telescope": self._telescope().get("name", ""), "source": "simulation"}
        write_dada([folder / file for file in files], stream, blocks, **names)
        return self.write_description(folder, {"kind": "dada", "files": files}, overwrite=True)

    def live_table(self, kind: str, addresses: list[str]) -> dict[str, Any]:
        """The `[source]` table that receives this observation."""
        shared = {"centre_mhz", "bandwidth_mhz", "channels", "polarisations", "start_utc", "duration_s"}
        table: dict[str, Any] = {"kind": kind, "listen": addresses if len(addresses) > 1 else addresses[0]}
        table |= self.simulator.options.model_dump(include=shared)
        if kind == "f-engine":
            width = math.gcd(table["channels"] // len(addresses), 16)
            spectra = 4096 // (width * table["polarisations"])  # so that a heap is one packet
            table |= {"sync_utc": table["start_utc"], "channels_per_heap": width, "spectra_per_heap": spectra}
        return table

    def write_description(self, folder: Path, source: Mapping[str, Any], overwrite: bool) -> Path:
        """Write the antenna table, the truth, and a deployment with `source`, whose path is returned."""
        _prepare(folder, [], overwrite, 0)
        array = self.stream.array
        with (folder / ANTENNAS).open("w", newline="", encoding="utf-8") as file:
            rows = (
                [name, *place] for name, place in zip(array.names, array.positions_m.tolist(), strict=True)
            )
            csv.writer(file).writerows([["name", "east_m", "north_m", "up_m"], *rows])
        truth = {
            "format": "chirpline-truth",
            "version": TRUTH_VERSION,
            "chirpline": chirpline.__version__,
            "pulses": [measured(pulse) for pulse in self.truth],
            "source": self.simulator.options.model_dump(mode="json"),
        }
        (folder / TRUTH).write_text(json.dumps(truth, indent=2) + "\n")
        tables = self.deployment.tables | {"telescope": self._telescope(), "source": source}
        if "plugins" in tables:
            tables["plugins"] = [str(self.deployment.folder / file) for file in tables["plugins"]]
        (folder / DEPLOYMENT).write_text(tomli_w.dumps(tables), encoding="utf-8")
        return folder / DEPLOYMENT

    def _telescope(self) -> dict[str, Any]:
        array, given = self.stream.array, dict(self.deployment.tables["telescope"])
        paths = array.calibration
        if (
            paths.delays_s.any()
            or paths.cable_dispersion_s.any()
            or paths.flagged.any()
            or paths.gains is not None
            or paths.tables
        ):
            # Our plain table has no room for signal paths, so the telescope's own files stay in use.
            for key in ("antennas", "calibration"):
                if given.get(key) and isinstance(given[key], str):
                    given[key] = str(self.deployment.folder / given[key])
                elif isinstance(given.get(key), list):
                    given[key] = [str(self.deployment.folder / file) for file in given[key]]
            return given
        return {
            "name": given.get("name", "telescope"),
            "latitude_deg": float(array.site.latitude_deg),
            "longitude_deg": float(array.site.longitude_deg),
            "height_m": float(array.site.height_m),
            "dish_diameter_m": float(array.dish_diameter_m),
            "antennas": ANTENNAS,
            **({"delay_tracked": True} if array.delay_centre else {}),
        }


def _prepare(folder: Path, recordings: list[str], overwrite: bool, needed_bytes: int) -> None:
    """Make the folder, or refuse it before anything is written."""
    there = [folder / name for name in (DEPLOYMENT, ANTENNAS, TRUTH, *recordings) if (folder / name).exists()]
    if there and not overwrite:
        raise InputError(f"{there[0]} exists. Give another --out, or --overwrite.")
    make_folder(folder)
    free_bytes = shutil.disk_usage(folder).free + sum(path.stat().st_size for path in there)
    if needed_bytes > free_bytes:
        raise InputError(
            f"The recording takes {needed_bytes / 1e9:.3g} GB, and {folder} has {free_bytes / 1e9:.3g} GB "
            "free. Lower source.duration_s, or give another --out."
        )


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"--out {folder}: {error.strerror}. Give a folder that can be written.") from error
