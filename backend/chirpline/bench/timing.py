"""What a benchmark reports, and how it is timed."""

import time
from collections.abc import Callable
from dataclasses import dataclass

REPEATS = 7
SHORTEST_TIMING_S = 0.02


@dataclass(frozen=True)
class Result:
    """A rate beside its peer's, in the same unit. The target is the least ratio aimed for."""

    name: str
    rate: float
    unit: str
    peer: str | None = None
    peer_rate: float | None = None
    target: float | None = None

    @property
    def ratio(self) -> float | None:
        return self.rate / self.peer_rate if self.peer_rate else None


def best_seconds(*jobs: Callable[[], object], repeats: int = REPEATS) -> list[float]:
    """The least CPU time of one call of each job, after a call that warms it.

    The jobs take turns, so that a change in the machine's load or clock meets them all alike.
    """
    for job in jobs:
        job()
    rounds = [[_seconds_per_call(job) for job in jobs] for _ in range(repeats)]
    return [min(seconds) for seconds in zip(*rounds, strict=True)]


def _seconds_per_call(job: Callable[[], object]) -> float:
    start, calls = time.process_time(), 0
    while True:
        job()
        calls += 1
        if (elapsed := time.process_time() - start) >= SHORTEST_TIMING_S:
            return elapsed / calls
