"""Reads the text form of an LWA station's Station Static MIB Initialization File."""

import math
import re

import numpy as np

from chirpline.arrays.layout import MAX_ANTENNAS, Layout
from chirpline.core.array import Calibration, Site
from chirpline.core.errors import InputError
from chirpline.sky import LIGHT_M_PER_S

DIPOLE_M = 2.0  # small enough for the default field to be the whole useful sky
_SUSPECT, _OK = 2, 3  # below these come 1, bad, and 0, not installed
_DIGITISERS = ("SNAP_ANT", "ROACH_ANT", "DP1_ANT")
_ENTRY = re.compile(r"\s*([A-Z][A-Z0-9_]*)((?:\[\d{1,9}\])*)\s+([^#\s]+)", re.IGNORECASE)


class _Entries:
    """`KEY[i][j] value` lines. A key without an index stands for every index."""

    def __init__(self, text: str) -> None:
        self.by_key: dict[str, dict[tuple[int, ...], tuple[int, str]]] = {}
        for number, line in enumerate(text.splitlines(), 1):
            if entry := _ENTRY.match(line):
                index = tuple(map(int, re.findall(r"\d+", entry[2])))
                self.by_key.setdefault(entry[1].upper(), {})[index] = number, entry[3]

    def number(self, key: str, *index: int, default: float | None = None, least: float = -1e9) -> float:
        values = self.by_key.get(key, {})
        label = key + "".join(f"[{part}]" for part in index)
        if not (found := values.get(index) or values.get(())):
            if default is None:
                raise InputError(f"{label} is missing. Is the SSMIF complete?")
            return default
        try:
            if least <= float(found[1]) <= 1e9:
                return float(found[1])
        except ValueError:
            pass
        raise InputError(f"line {found[0]}: {label} cannot be {found[1]!r:.40}. Correct it.")


def is_ssmif(text: str) -> bool:
    return re.search(r"(?:^|[\r\n])[ \t]*(N_STD\s|STD_LX\[)", text, re.IGNORECASE) is not None


def read_ssmif(text: str) -> Layout:
    """The stands in the order of the digitiser's inputs, with each input's cable and status."""
    entries = _Entries(text)
    count = int(entries.number("N_STD", least=1))
    if count > MAX_ANTENNAS:
        raise InputError(f"N_STD is {count}. At most {MAX_ANTENNAS} antennas can be read.")
    inputs = _inputs(entries, 2 * count)
    stands = [int(entries.number("ANT_STD", dipole, default=(dipole + 1) // 2)) for dipole in inputs]
    if stands[::2] != stands[1::2]:
        raise InputError("its inputs do not come in pairs from one stand. Give the stands as CSV instead.")
    stands = stands[::2]
    positions_m = np.array([[entries.number(f"STD_L{axis}", stand) for axis in "XYZ"] for stand in stands])
    cables = {abs(int(entries.number("RPD_ANT", cable, default=cable))): cable for cable in sorted(inputs)}
    paths = np.array([_path(entries, dipole, cables.get(dipole)) for dipole in inputs]).reshape(count, 2, 3)
    site = Site(entries.number("GEO_N"), entries.number("GEO_E"), entries.number("GEO_EL", default=0.0))
    if abs(site.latitude_deg) > 90:
        raise InputError(f"GEO_N is {site.latitude_deg:g}, which is no latitude. Correct it.")
    return Layout(
        names=tuple(map(str, stands)),
        positions_m=positions_m,
        places=tuple(f"STD_LX[{stand}]" for stand in stands),
        site=site,
        dish_diameter_m=DIPOLE_M,
        calibration=Calibration(paths[..., 0], paths[..., 1], flagged=paths[..., 2] < _SUSPECT),
    )


def _inputs(entries: _Entries, count: int) -> list[int]:
    """The dipole, counted from 1, on each input."""
    straight = list(range(1, count + 1))
    for key in _DIGITISERS:
        wired = [int(entries.number(key, *index)) for index in sorted(entries.by_key.get(key, {}))]
        wired = [dipole for dipole in wired if dipole > 0]
        if sorted(wired) == straight:
            return wired
        if wired != straight[: len(wired)]:
            raise InputError(f"{key} does not list each of the {count} inputs once. Complete it.")
    return straight


def _path(entries: _Entries, dipole: int, cable: int | None) -> tuple[float, float, float]:
    """An input's delay, its further delay at 10 MHz, and its status."""
    if cable is None:
        return 0.0, 0.0, 0.0
    length_m = entries.number("RPD_LENG", cable, default=0.0) * entries.number("RPD_STR", cable, default=1.0)
    speed_m_per_s = entries.number("RPD_VF", cable, default=83.0, least=1) / 100 * LIGHT_M_PER_S
    dispersion_s = entries.number("RPD_DD", cable, default=2.4) * 1e-9 * length_m / 100
    reference_hz = entries.number("RPD_FREF", cable, default=10e6, least=1)
    status = min(
        entries.number("ANT_STAT", dipole, default=_OK), entries.number("RPD_STAT", cable, default=_OK)
    )
    return length_m / speed_m_per_s, dispersion_s * math.sqrt(reference_hz / 10e6), status
