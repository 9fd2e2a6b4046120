"""What a search reports."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class Cutout:
    """A small array that shows a candidate: `values` is (y, x), or (x,) for a profile.

    The ranges are the outer edges of the first and last cells. The plots know these names:

    | name | x | y | values |
    |---|---|---|---|
    | sky | first of `Candidate.offset`, in degrees | the second | S/N, NaN outside the field |
    | dm_time | time_s | DM | S/N |
    | spectrum | time_s, dedispersed | MHz | S/N |
    | profile | time_s, dedispersed | | S/N |
    """

    values: np.ndarray
    x_range: tuple[float, float]
    y_range: tuple[float, float] = (0.0, 1.0)


@dataclass(frozen=True, kw_only=True)
class Candidate:
    """One pulse as one method saw it. A value that the method cannot tell is None."""

    snr: float
    """In Gaussian sigmas."""
    time_s: float
    """From the first sample to the pulse's centre, at the top of the band and the array's origin."""
    dm: float
    width_s: float | None = None
    """The best boxcar's length."""
    low_mhz: float | None = None
    high_mhz: float | None = None
    """The edges of the part of the band in which `snr` was measured. The sifter reads None as all of it."""
    offset: tuple[float, float] | None = None
    """Direction cosines from the pointing, along the first two rows of `chirpline.sky.field_axes`."""
    resolution_s: float | None = None
    """How far apart in time two pulses must be for this method to tell them apart; `width_s` if None."""
    sidelobe_share: float = 1.0
    """The most of this pulse's S/N that the search may report again at another position."""
    caveat: str | None = None
    """What about this pulse's values is less sure than usual."""
    rejected: str | None = None
    """Why this is no pulse of the searched sky. Such a one goes to `rejected.csv` and is never an alert."""
    cutouts: Mapping[str, Cutout] = field(default_factory=dict, compare=False, repr=False)

    # The sifter fills in the rest.
    method: str = ""
    mjd: float = math.nan
    az_deg: float | None = None
    el_deg: float | None = None
    ra_deg: float | None = None
    dec_deg: float | None = None
    injected: bool = False
    """It matches a pulse that Chirpline added to the voltages."""
    known_source: str | None = None
    """The source in `search.catalogue` that it matches."""
    columns: Mapping[str, float | str | None] = field(default_factory=dict)
    """Further columns of `candidates.csv`, such as `refined_dm`."""

    @property
    def name(self) -> str:
        """Names the candidate's files. It is the same in a resumed run."""
        return f"{self.method}_{self.time_s:013.6f}s_dm{self.dm:.3f}"


@dataclass(frozen=True)
class Findings:
    """Candidates, and a watermark: none will follow whose `time_s` is below `until_s`."""

    candidates: tuple[Candidate, ...]
    until_s: float
