"""A limit on costly work that depends on sky time alone, so that a repeated run makes the same choice."""

from collections import Counter
from collections.abc import Iterable

from chirpline import Candidate

_WINDOW_S = 20.0
_WINDOWS_KEPT = 16


class RateLimit:
    """Grants each method `per_s` candidates a second of sky, counted over fixed windows."""

    def __init__(self, per_s: float) -> None:
        self._allowance = max(1, round(per_s * _WINDOW_S))
        self._window_s = self._allowance / per_s
        self._used: dict[str, Counter[int]] = {}

    def grant(self, candidates: Iterable[Candidate]) -> list[Candidate]:
        """Those of a batch that fit within the limit, the brightest first."""
        granted = []
        for candidate in sorted(candidates, key=lambda candidate: (-candidate.snr, candidate.name)):
            used = self._used.setdefault(candidate.method, Counter())
            window = int(max(candidate.time_s, 0) // self._window_s)
            if used[window] < self._allowance:
                used[window] += 1
                granted.append(candidate)
        for used in self._used.values():
            for window in sorted(used)[:-_WINDOWS_KEPT]:
                del used[window]
        return granted
