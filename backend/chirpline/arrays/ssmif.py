"""Reads the text form of an LWA station's Station Static MIB Initialization File."""

import math
import re
from collections import Counter

import numpy as np

from chirpline.arrays.layout import MAX_ANTENNAS, Layout
from chirpline.core.array import Calibration, Site
from chirpline.core.errors import InputError
from chirpline.sky import LIGHT_M_PER_S

DIPOLE_M = 2.0  # small enough for the default field to be the whole useful sky
_SUSPECT, _OK = 2, 3  # below these come 1, bad, and 0, not installed
_DIGITISERS = ("SNAP", "ROACH", "DP1")
_MOST_PORTS = 4 * MAX_ANTENNAS
_ASSUMPTIONS = (
    "It is read as an LWA SSMIF, with the stands in the order of the digitisers' inputs.",
    f"Inputs of status 2 (suspect) are used, and a dipole is {DIPOLE_M:g} m wide.",
)
Index = tuple[int, ...]
_ENTRY = re.compile(r"\s*([A-Z][A-Z0-9_]*)((?:\[\d{1,9}\])*)\s+([^#\s]+)", re.IGNORECASE)


class _Entries:
    """`KEY[i][j] value` lines. A key without an index stands for every index, and the last line counts."""

    def __init__(self, text: str) -> None:
        self.by_key: dict[str, dict[Index, tuple[int, str]]] = {}
        for number, line in enumerate(text.splitlines(), 1):
            if entry := _ENTRY.match(line):
                index = tuple(map(int, re.findall(r"\d+", entry[2])))
                self.by_key.setdefault(entry[1].upper(), {})[index] = number, entry[3]

    def number(self, key: str, *index: int, default: float | None = None, least: float = -1e9) -> float:
        values = self.by_key.get(key, {})
        label = key + "".join(f"[{part}]" for part in index)
        if not (found := max(values.get(index, ()), values.get((), ()))):
            if default is None:
                raise InputError(f"{label} is missing. Is the SSMIF complete?")
            return default
        try:
            if least <= float(found[1]) <= 1e9:
                return float(found[1])
        except ValueError:
            pass
        raise InputError(f"line {found[0]}: {label} cannot be {found[1]!r:.40}. Correct it.")

    def count(self, key: str, default: int | None, least: int = 0, most: int = _MOST_PORTS) -> int:
        if (count := int(self.number(key, default=default, least=least))) > most:
            raise InputError(f"{key} is {count}. At most {most} can be read.")
        return count


def is_ssmif(text: str) -> bool:
    return re.search(r"(?:^|[\r\n])[ \t]*(N_STD\s|STD_LX\[)", text, re.IGNORECASE) is not None


def read_ssmif(text: str) -> Layout:
    """The stands in the order of the digitiser's inputs, with each input's cable and status."""
    entries = _Entries(text)
    count = entries.count("N_STD", None, 1, MAX_ANTENNAS)
    digitiser = next((part for part in _DIGITISERS if f"{part}_ANT" in entries.by_key), "SNAP")
    ports = {part: _ports(entries, part, 2 * count) for part in ("FEE", "RPD", "SEP", "ARB", *_DIGITISERS)}
    inputs = _inputs([dipole for _, dipole in ports[digitiser]], 2 * count, digitiser)
    stands = [int(entries.number("ANT_STD", dipole, default=(dipole + 1) // 2)) for dipole in inputs]
    if stands[::2] != stands[1::2]:
        raise InputError(
            f"by ANT_STD and {digitiser}_ANT, its inputs do not come in pairs from one stand. "
            "Give the stands as CSV instead."
        )
    stands = stands[::2]

    # A dipole needs a front end, a cable and a digitiser, and is as good as the worst part on its way.
    wired = {part: {dipole: index for index, dipole in own} for part, own in ports.items()}
    needed = ("FEE", "RPD", digitiser)
    own_status = np.array([entries.number("ANT_STAT", dipole, default=_OK) for dipole in inputs])
    status = own_status
    for part, indices in wired.items():
        key, absent = f"{part}_STAT", 0 if part in needed else _OK
        found = [entries.number(key, *indices[d], default=_OK) if d in indices else absent for d in inputs]
        status = np.minimum(status, found)
    flagged = status.reshape(count, 2) < _SUSPECT
    unused, built = flagged[:, 0] & flagged[:, 1], own_status[::2] + own_status[1::2] > 0
    crossed = _crossed(entries, inputs, ~unused)
    names = np.array(stands).astype(str)
    doubt = (
        f"by ANT_ORIE and the wiring, the polarisations of the stand(s) {', '.join(names[crossed])} are not "
        "in the order of the others'. They are flagged."
    )

    cables = np.array([_cable(entries, wired["RPD"].get(dipole)) for dipole in inputs]).reshape(count, 2, 2)
    site = Site(entries.number("GEO_N"), entries.number("GEO_E"), entries.number("GEO_EL", default=0.0))
    if abs(site.latitude_deg) > 90:
        raise InputError(f"GEO_N is {site.latitude_deg:g}, which is no latitude. Correct it.")
    return Layout(
        names=tuple(names.tolist()),
        positions_m=_positions_m(entries, stands, unused, built),
        places=tuple(f"STD_LX[{stand}]" for stand in stands),
        site=site,
        dish_diameter_m=DIPOLE_M,
        calibration=Calibration(cables[..., 0], cables[..., 1], flagged | crossed[:, None]),
        assumptions=_ASSUMPTIONS,
        warnings=(doubt,) if crossed.any() else (),
    )


def _ports(entries: _Entries, part: str, dipoles: int) -> list[tuple[Index, int]]:
    """The index of each port of one kind of part, and its dipole. Port n has dipole n unless it is listed.

    Dipole 0 is none, and so is a negative one, which stands for a cable with a loose end.
    """
    usual: list[tuple[str, Index, int]]
    if part == "FEE":
        units = range(1, entries.count("N_FEE", dipoles // 2) + 1)
        usual = [(f"FEE_ANT{port}", (unit,), 2 * unit + port - 2) for port in (1, 2) for unit in units]
    elif part in ("RPD", "SEP"):
        usual = [(f"{part}_ANT", (n,), n) for n in range(1, entries.count(f"N_{part}", dipoles) + 1)]
    else:
        listed = [
            index[-1] for key in ("ANT", "STAT") for index in entries.by_key.get(f"{part}_{key}", ()) if index
        ]
        width = entries.count(f"N_{part}CH", max([1, *listed]), 1)
        total = min(max(dipoles, width * entries.count(f"N_{part}", 0)), _MOST_PORTS)
        usual = [(f"{part}_ANT", (n // width + 1, n % width + 1), n + 1) for n in range(total)]
    return [(index, int(entries.number(key, *index, default=dipole))) for key, index, dipole in usual]


def _inputs(wired: list[int], dipoles: int, digitiser: str) -> list[int]:
    """The dipole on each input. An empty input is still recorded, so a dipole that has none stands in."""
    spare = sorted(set(range(1, dipoles + 1)) - set(wired), reverse=True)
    inputs = [d if 1 <= d <= dipoles or not spare else spare.pop() for d in wired[:dipoles]]
    if sorted(inputs) != list(range(1, dipoles + 1)):
        raise InputError(
            f"{digitiser}_ANT does not put each dipole once on the first {dipoles} inputs. Correct it."
        )
    return inputs


def _crossed(entries: _Entries, inputs: list[int], used: np.ndarray) -> np.ndarray:
    """Which stands in use have their two polarisations in another order than most."""
    orientations = [entries.number("ANT_ORIE", dipole, default=(dipole - 1) % 2) for dipole in inputs]
    pairs = np.reshape(orientations, (-1, 2))
    counts = Counter(map(tuple, pairs[used]))
    return used & (pairs != max(counts, key=counts.__getitem__, default=(0, 1))).any(axis=1)


def _positions_m(entries: _Entries, stands: list[int], flagged: np.ndarray, built: np.ndarray) -> np.ndarray:
    """A stand that is not there keeps its inputs. Amid the others it lengthens no baseline."""
    positions_m = np.array(
        [
            [entries.number(f"STD_L{axis}", stand, default=0.0 if unused else None) for axis in "XYZ"]
            for stand, unused in zip(stands, flagged, strict=True)
        ]
    )
    if (present := built & (positions_m.any(axis=1) | ~flagged)).any():
        positions_m[~present] = positions_m[present].mean(axis=0)
    return positions_m


def _cable(entries: _Entries, cable: Index | None) -> tuple[float, float]:
    """A cable's delay, and its further delay at 10 MHz."""
    if cable is None:
        return 0.0, 0.0
    length_m = entries.number("RPD_LENG", *cable, default=0.0) * entries.number(
        "RPD_STR", *cable, default=1.0
    )
    speed_m_per_s = entries.number("RPD_VF", *cable, default=83.0, least=1) / 100 * LIGHT_M_PER_S
    dispersion_s = entries.number("RPD_DD", *cable, default=2.4) * 1e-9 * length_m / 100
    reference_hz = entries.number("RPD_FREF", *cable, default=10e6, least=1)
    return length_m / speed_m_per_s, dispersion_s * math.sqrt(reference_hz / 10e6)
