"""Matches candidates with the user's catalogue of known sources."""

from pathlib import Path

import numpy as np

from chirpline import Candidate, Stream, dispersion, sky
from chirpline.catalogue import read_known_sources
from chirpline_plugins.sinks.other_tools import search_error_deg

_SINGLE_BEAM_DEG = 0.5  # a filterbank's header does not give the beam's size
_CATALOGUE_DM_SHARE = 0.01


class KnownSources:
    def __init__(self, path: Path, stream: Stream) -> None:
        self._names, rows = read_known_sources(path)
        self._vectors = np.array([sky.unit_vector(ra_deg, dec_deg) for ra_deg, dec_deg, _ in rows])
        self._dms, self._stream = rows[:, 2], stream

    def match(self, candidate: Candidate) -> str | None:
        """The source that fits best, of those within the search's errors in both position and DM."""
        if candidate.ra_deg is None or candidate.dec_deg is None:
            return None
        chords = np.linalg.norm(self._vectors - sky.unit_vector(candidate.ra_deg, candidate.dec_deg), axis=1)
        apart = chords / np.radians(search_error_deg(candidate, self._stream) or _SINGLE_BEAM_DEG)
        errors = np.maximum(apart, abs(self._dms - candidate.dm) / self._dm_error(candidate))
        return self._names[errors.argmin()] if errors.min() <= 1 else None

    def _dm_error(self, candidate: Candidate) -> float:
        assert candidate.low_mhz and candidate.high_mhz
        sweep_s_per_dm = dispersion.delay_s(1.0, 1e6 * candidate.low_mhz, 1e6 * candidate.high_mhz)
        if candidate.width_s is None:
            error = min((candidate.resolution_s or np.inf) / sweep_s_per_dm, 0.3 * candidate.dm)
        else:
            error = 1.5 * candidate.width_s / sweep_s_per_dm
        return float(error + _CATALOGUE_DM_SHARE * candidate.dm + 1e-9)
