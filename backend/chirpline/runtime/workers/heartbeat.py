"""All processes of a host share one heartbeat, since waking up costs more than a report."""

import time

from chirpline.telemetry.snapshot import STATUS_PERIOD_S

PERIOD_S = STATUS_PERIOD_S


class Heartbeat:
    def __init__(self, lag_s: float = 0.0) -> None:
        self._lag_s, self._last = lag_s, -1.0

    def is_due(self) -> bool:
        """True once in each period."""
        last, self._last = self._last, (time.monotonic() - self._lag_s) // PERIOD_S
        return self._last != last

    def remaining_s(self) -> float:
        return PERIOD_S - (time.monotonic() - self._lag_s) % PERIOD_S
