"""A plugin file of tiny stages that can be told to misbehave.

The source is a ramp with marked samples. The search reports each mark `LAG` samples late, with an S/N that
depends on the samples on both sides of it, so a replay with too little history gives another answer.
"""

import errno
import itertools
import os
import signal
import time
from pathlib import Path

import numpy as np
from pydantic import Field

import chirpline
from chirpline import Band, Block, Candidate, CandidateStream, Findings, Options, SpectrumStream, Stage

RATE_HZ = 1000.0
LAG = 150
MARK_EVERY = 230
CHANNELS = 256
CHUNK = 250


class Trouble(Options):
    """In `stage`, on reaching `sample`, do `what`: as many `times` as there are, counted in `folder`."""

    stage: str
    what: str
    sample: int = 0
    times: int = 1
    every_block: bool = False
    folder: str


class Troubles(Options):
    troubles: tuple[Trouble, ...] = ()


def misbehave(options, stage, start, end):
    for number, trouble in enumerate(options.troubles):
        is_due = trouble.sample < end and (trouble.every_block or start <= trouble.sample)
        if trouble.stage == stage and is_due and _claim(trouble, f"{stage}-{number}"):
            ACTS[trouble.what](Path(trouble.folder))


def _claim(trouble, name):
    for count in range(trouble.times):
        try:
            Path(trouble.folder, f"{name}-{count}.done").touch(exist_ok=False)
        except FileExistsError:
            continue
        return True
    return False


def _raise(error):
    raise error


def _hold(folder):
    (folder / "held").touch()
    while not (folder / "release").exists():
        time.sleep(0.01)


ACTS = {
    "raise": lambda folder: _raise(ValueError("toy trouble")),
    "refuse": lambda folder: _raise(chirpline.InputError("toy input is bad")),
    "fill": lambda folder: _raise(OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))),
    "flood": lambda folder: (folder / "disk/flood").write_bytes(bytes(2 << 20)),
    "kill": lambda folder: os.kill(os.getpid(), signal.SIGKILL),
    "stop": lambda folder: os.kill(os.getpid(), signal.SIGSTOP),
    "hang": lambda folder: time.sleep(600),
    "hold": _hold,
}


class RampOptions(Troubles):
    samples: int = 3000
    masked: tuple[int, int] = (0, 0)
    missing: tuple[int, int] = (0, 0)


class LiveRampOptions(RampOptions):
    start_ns: int = Field(default_factory=time.time_ns)


class Ramp(chirpline.Source):
    name = "ramp"
    Options = RampOptions
    _channels = CHANNELS

    def part(self, channels):
        self._channels = len(channels)
        return True

    def describe(self):
        start_ns, samples = (self.options.start_ns, None) if self.live else (0, self.options.samples)
        return SpectrumStream(
            start_ns=start_ns, sample_rate_hz=RATE_HZ, band=Band(1e9, 1e6, CHANNELS), samples=samples
        )

    def read(self, first_sample, samples):
        misbehave(self.options, "source", first_sample, first_sample + samples)
        index = np.arange(first_sample, first_sample + samples)[:, None, None]
        valid = (index < self.options.masked[0]) | (index >= self.options.masked[1])
        data = self.context.empty((samples, 1, self._channels), np.float32)
        data[:] = valid * np.where(index % MARK_EVERY == MARK_EVERY - 1, -1, index % 97 + 1)
        return Block(data, SpectrumStream.axes, first_sample, valid)


class LiveRamp(Ramp):
    """A block every 20 ms, until it is finished."""

    name = "live-ramp"
    Options = LiveRampOptions
    live = True
    _is_finished = False

    def blocks(self, stream, block_samples, first_sample=0):
        for first in itertools.count(first_sample, block_samples):
            if self._is_finished:
                return
            time.sleep(0.02)
            is_missing = self.options.missing[0] <= first < self.options.missing[1]
            self.counters["packets_lost"] += is_missing
            yield None if is_missing else self.read(first, block_samples)

    def finish(self):
        self._is_finished = True


class EndlessRamp(LiveRamp):
    """It cannot be asked to finish."""

    name = "endless-ramp"
    finish = chirpline.Source.finish


class ShortRamp(LiveRamp):
    """It ends within a block, and its sender is then silent until `samples`."""

    name = "short-ramp"

    def blocks(self, stream, block_samples, first_sample=0):
        yield from (
            self.read(first, min(block_samples, 333 - first)) for first in range(0, 333, block_samples)
        )
        self.reached_sample = max(self.reached_sample, self.options.samples)


class RaggedRamp(LiveRamp):
    name = "ragged-ramp"

    def blocks(self, stream, block_samples, first_sample=0):
        yield from (self.read(first, 7) for first in range(0, 700, 7))


class Tens(chirpline.Conditioner):
    name = "tens"
    accepts = SpectrumStream
    granule = 10

    def process(self, block):
        yield block


class Copy(Stage):
    scaling = "time"
    divides_band = True

    def process(self, block):
        misbehave(self.options, "integrate", block.first_sample, block.end_sample)
        time.sleep(0.003 * (block.first_sample // block.samples % 3))  # so that workers overtake each other
        self.operations += 2 * block.samples
        yield block


class FindMarks(Stage):
    """Keeps its blocks, as real searches do. Each worker has every so-many-th mark."""

    scaling = "share"
    history_s = LAG / RATE_HZ

    def describe(self, stream):
        self._blocks, self._until = [], 0
        return stream.becomes(CandidateStream)

    def process(self, block):
        misbehave(self.options, "search", block.first_sample, block.end_sample)
        assert not self._blocks or self._blocks[-1].end_sample <= block.first_sample
        self._blocks = [*(kept for kept in self._blocks if kept.end_sample > self._until - LAG), block]
        self.operations += 3 * block.samples / self.context.workers
        yield self._found(block.end_sample - LAG)

    def flush(self):
        if self._blocks:
            yield self._found(self._blocks[-1].end_sample)

    def _found(self, until):
        index = np.concatenate([np.arange(kept.first_sample, kept.end_sample) for kept in self._blocks])
        values = np.concatenate([kept.data[:, 0, -1] for kept in self._blocks])
        marks = index[(values < 0) & (index >= self._until) & (index < until)]
        self._until = max(until, self._until)
        own = [mark for mark in marks if mark // MARK_EVERY % self.context.workers == self.context.worker]
        snrs = [10 + values[abs(index - mark) < LAG].sum(dtype=float) / 100 for mark in own]
        found = [
            Candidate(snr=s, time_s=m / RATE_HZ, dm=5.0, width_s=1e-3) for m, s in zip(own, snrs, strict=True)
        ]
        return Findings(tuple(found), until / RATE_HZ)


class Marks(chirpline.Method):
    name = "marks"
    Options = Troubles
    integrate = Copy
    search = FindMarks


class OtherMarks(Marks):
    name = "other"


class FlagMarks(FindMarks):
    """Takes chunks in turn. In each it flags two rows wholly, and the top eighth of the band in the rest.
    In every fourth it leaves out 60 samples, as spans that overlap and come out of order."""

    history_s = (LAG + CHUNK) / RATE_HZ
    _chunk = 0

    def process(self, block):
        if not self._blocks:
            self._chunk = block.first_sample // CHUNK
        yield from super().process(block)

    def _found(self, until):
        while (start := self._chunk * CHUNK) < until:
            if self._chunk % self.context.workers == self.context.worker:
                shares = np.zeros((CHUNK // 5, CHANNELS), np.float32)
                shares[:, -CHANNELS // 8 :] = shares[2:4] = 1
                self.context.report_flags(start, shares, 5)
                for span in [(120, 150), (90, 130), (100, 110)] * (self._chunk % 4 == 1):
                    self.context.report_unsearched(*(start + np.array(span)) / RATE_HZ, "too many peaks")
            self._chunk += 1
        return super()._found(until)


class FlaggedMarks(Marks):
    name = "flagged"
    search = FlagMarks


class Carrier(chirpline.Conditioner):
    """Says that it masked half of the bottom quarter of the band, from 1 s on."""

    name = "carrier"
    accepts = SpectrumStream
    scaling = "time"

    def process(self, block):
        row = 0.5 * (np.arange(CHANNELS) < CHANNELS // 4) * (block.first_sample >= RATE_HZ)
        self.context.report_flags(block.first_sample, np.broadcast_to(row, (block.samples, CHANNELS)))
        yield block


class Gate(chirpline.Conditioner):
    """Brings trouble to a real pipeline, and changes nothing."""

    name = "gate"
    divides_band = True
    position = "raw"
    Options = Troubles

    def process(self, block):
        misbehave(self.options, "gate", block.first_sample, block.end_sample)
        yield block


class Tally(chirpline.Sink):
    """Writes every name that it is given, repeats too."""

    name = "tally"
    Options = Troubles

    def write(self, candidate):
        sample = round(candidate.time_s * RATE_HZ)
        misbehave(self.options, "sink", sample, sample + 1)
        (folder := self.context.out_dir / "tally").mkdir(exist_ok=True)
        with (folder / "names.txt").open("a") as file:
            file.write(f"{candidate.name}\n")


@chirpline.hookimpl
def chirpline_plugins():
    return [
        Ramp,
        LiveRamp,
        EndlessRamp,
        ShortRamp,
        RaggedRamp,
        Tens,
        Marks,
        OtherMarks,
        FlaggedMarks,
        Carrier,
        Gate,
        Tally,
    ]
