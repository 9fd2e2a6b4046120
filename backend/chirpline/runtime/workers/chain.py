"""The stages of one process: called in turn, each timed and counted on its own."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from chirpline.core.block import Block
from chirpline.core.candidate import Findings
from chirpline.core.stage import Stage
from chirpline.pipeline.bands import BandShard
from chirpline.runtime.transport.wire import Item, arrays_of
from chirpline.runtime.workers.activity import NO_INPUT, Activity


def key_of(item: Item) -> float:
    """What an input is known by when it comes again."""
    if isinstance(item, Block):
        return item.first_sample
    return item.candidates[0].time_s if item.candidates else NO_INPUT


class Meter:
    """The totals of one stage in one process."""

    def __init__(self, activity: Activity, position: int) -> None:
        self._activity, self._position = activity, position
        self.totals: defaultdict[str, float] = defaultdict(float)
        self.latency_s = 0.0

    @contextmanager
    def running(self, key: float = NO_INPUT) -> Iterator[None]:
        """An exception leaves the activity as it is, so that the fault can be traced to stage and input."""
        self._activity.enter(self._position, key)
        wall_s, cpu_s = time.perf_counter(), time.process_time()
        yield
        self.totals["busy_s"] += time.perf_counter() - wall_s
        self.totals["cpu_s"] += time.process_time() - cpu_s
        self._activity.leave()

    def took(self, item: Item, sample_rate_hz: float, born_s: float) -> None:
        self.totals["blocks"] += 1
        self.totals["sky_s"] += item.samples / sample_rate_hz if isinstance(item, Block) else 0
        self.latency_s = max(0.0, time.time() - born_s)

    def gave(self, item: Item) -> None:
        self.totals["bytes_sent"] += sum(array.nbytes for array in arrays_of(item))


class Chain:
    def __init__(
        self, band: BandShard, set_aside: dict[str, list[float]], skipped: Callable[[str, Block], None]
    ) -> None:
        self._band, self._set_aside, self._skipped = band, set_aside, skipped
        self._steps: list[tuple[str, Stage, Meter]] = []
        self.taps: dict[str, Callable[[Any], None]] = {}
        """For a stage's name, what else is shown its input."""

    def add(self, name: str, meter: Meter, **context: Any) -> None:
        with meter.running():
            self._steps.append((name, self._band.nodes[name].make(**context), meter))

    def renew(self, band: BandShard, context: Callable[[str], dict[str, Any]]) -> None:
        """Make the stages anew, with no memory but their totals."""
        kept = [(name, meter, stage.operations, stage.counters) for name, stage, meter in self._steps]
        self._band, self._steps = band, []
        for name, meter, operations, counters in kept:
            self.add(name, meter, **context(name))
            self.stages[name].operations += operations
            self.stages[name].counters.update(counters)

    @property
    def stages(self) -> dict[str, Stage]:
        return {name: stage for name, stage, _ in self._steps}

    def process(self, item: Item, born_s: float, step: int = 0) -> Iterator[Item]:
        if step == len(self._steps):
            yield item
            return
        name, stage, meter = self._steps[step]
        if name in self.taps:
            self.taps[name](item)
        if (key := key_of(item)) not in self._set_aside.get(name, ()):
            yield from self._pass_on(step, key, lambda: stage.process(item), born_s)
            meter.took(item, self._band.nodes[name].input.sample_rate_hz, born_s)
        elif isinstance(item, Findings):
            yield from self.process(item, born_s, step + 1)
        else:
            self._skipped(name, item)

    def flush(self, born_s: float) -> Iterator[Item]:
        for step, (_, stage, _) in enumerate(self._steps):
            yield from self._pass_on(step, NO_INPUT, stage.flush, born_s)

    def _pass_on(
        self, step: int, key: float, call: Callable[[], Iterable[Item]], born_s: float
    ) -> Iterator[Item]:
        name, _, meter = self._steps[step]
        with meter.running(key):
            outputs = iter(call() or ())
        while True:
            with meter.running(key):
                output = next(outputs, None)
                if not isinstance(output, Block | Findings | None):
                    raise TypeError(f"it gave a {type(output).__name__}, not a Block or Findings")
            if output is None:
                return
            if isinstance(output, Block):
                output = self._band.cut(name, output)
            meter.gave(output)
            yield from self.process(output, born_s, step + 1)
            del output  # frees its slot for the next
