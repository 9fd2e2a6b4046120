"""A live run is a series of scans, in each of which the pointing, the flags and the calibration hold."""

import io
from collections import defaultdict
from dataclasses import astuple, fields, replace
from typing import Any, TypedDict

import numpy as np

from chirpline.core.array import Calibration, GainTable, Pointing
from chirpline.core.stream import AnyStream


class Scan(TypedDict):
    """Whole in itself, so that a worker on any host needs no file. Scan 0 is the deployment as given."""

    number: int
    first_sample: int
    pointing: tuple[Any, ...]
    calibration: bytes
    """Its arrays, as an `.npz` archive."""


def make_scan(number: int, pointing: Pointing, calibration: Calibration) -> Scan:
    """Its first sample is yet to be set."""
    archive = io.BytesIO()
    arrays = {each.name: getattr(calibration, each.name) for each in fields(calibration)}
    for index, table in enumerate(arrays.pop("tables")):
        arrays |= {f"{index}.{name}": value for name, value in vars(table).items()}
    np.savez(archive, **{name: value for name, value in arrays.items() if value is not None})
    return Scan(number=number, first_sample=0, pointing=astuple(pointing), calibration=archive.getvalue())


def scan_at(scans: list[Scan], sample: float) -> Scan | None:
    return next((scan for scan in reversed(scans) if scan["first_sample"] <= sample), None)


def during(scan: Scan, stream: AnyStream) -> AnyStream:
    """A stream as it is in a scan. A telescope that tracks delays is taken to follow the pointing."""
    assert stream.array is not None
    pointing = Pointing(*scan["pointing"])
    with np.load(io.BytesIO(scan["calibration"]), allow_pickle=False) as arrays:
        parts: dict[str, dict[str, Any]] = defaultdict(dict)
        for key, value in arrays.items():
            table, _, name = key.rpartition(".")
            parts[table][name] = value if value.ndim else value.item()
    own = parts.pop("")
    calibration = Calibration(**own, tables=tuple(GainTable(**table) for table in parts.values()))
    centre = pointing if stream.array.delay_centre == stream.pointing else stream.array.delay_centre
    array = replace(stream.array, calibration=calibration, delay_centre=centre)
    return replace(stream, array=array, pointing=pointing)
