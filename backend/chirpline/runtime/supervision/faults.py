"""Decides what to do about a lost worker."""

from collections import Counter, defaultdict
from typing import Literal

from chirpline.pipeline.graph import SOURCE
from chirpline.runtime.layout import Layout, Unit
from chirpline.runtime.workers.activity import NO_INPUT

ATTEMPTS = 3
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.25, 8.0
Verdict = Literal["retry", "set aside", "give up"]


class Faults:
    def __init__(self, layout: Layout) -> None:
        self._layout, self._limit = layout, layout.graph.deployment.runtime.max_restarts
        self._attempts: defaultdict[str, Counter[float]] = defaultdict(Counter)
        self._strikes: Counter[str] = Counter()
        self.set_aside: dict[str, list[float]] = {}

    def judge(self, unit: Unit, stage: str, key: float | None) -> Verdict:
        """`key` names the input that the stage was working on, if it was working."""
        self._strikes[unit.name] += 1
        if self._strikes[unit.name] > self._limit:
            return "give up"
        if key is None or (stage == SOURCE and self._layout.graph.live):
            return "retry"
        self._attempts[stage][key] += 1
        if self._attempts[stage][key] < ATTEMPTS:
            return "retry"
        would_lose_candidates = unit.role == "sift" or unit is self._layout.main_sink
        is_hopeless = unit.takes_findings and len(self.set_aside.get(stage, ())) >= ATTEMPTS
        if key == NO_INPUT or would_lose_candidates or is_hopeless:
            return "give up"
        self.set_aside.setdefault(stage, []).append(key)
        return "set aside"

    def pause_s(self, unit: Unit) -> float:
        """How long a live run waits to restart a unit, so that a passing fault cannot use up its restarts."""
        repeats = self._strikes[unit.name] - 1
        if repeats < 1 or not self._layout.graph.live:
            return 0.0
        return min(_FIRST_PAUSE_S * 2 ** min(repeats - 1, 16), _LONGEST_PAUSE_S)

    def forgive(self, method: str) -> None:
        """A method has made progress, so the stages that it depends on are not beyond hope."""
        for unit in self._layout.units.values():
            if unit.method in ("", method):
                del self._strikes[unit.name]
                for stage in unit.stages if self._layout.graph.live and not unit.takes_findings else ():
                    self._attempts.pop(stage, None)  # a live block never comes again

    def to_replace(self, unit: Unit, rank: str) -> list[str]:
        """The ranks that must start afresh when one is lost."""
        layout = self._layout
        if unit.role == "sink":
            return [rank]
        if not layout.graph.live:  # the recording is replayed from what the sinks have
            return [s for other in layout.units.values() if other.role != "sink" for s in other.ranks]
        if unit.role in ("search", "sift"):  # they hold the method's history between them
            return [s for u in layout.with_role("search", "sift") if u.method == unit.method for s in u.ranks]
        return [rank]
