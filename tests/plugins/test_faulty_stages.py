"""The conformance suite passes a sound stage, and names the rule that each faulty copy of it breaks."""

import math
from dataclasses import replace

import numpy as np
import pytest

import chirpline
from chirpline import Block, Candidate, Findings
from chirpline.testing import ConformanceError, check_deployment, check_stage, example_deployment
from pages import ROOT

STREAM = chirpline.SpectrumStream(
    start_ns=0, sample_rate_hz=1000.0, band=chirpline.Band(4e8, 4e6, 4), samples=1024
)


def spectra():
    power = np.random.default_rng(0).uniform(1, 2, (1024, 1, 4)).astype(np.float32)
    power[[100, 101, 900, 1023]] = 9
    return [Block(power, STREAM.axes, 0)]


class Doubles(chirpline.Stage):
    scaling = "time"

    def process(self, block):
        yield replace(block, data=2 * block.data)


class WritesIntoItsInput(Doubles):
    def process(self, block):
        block.data[...] *= 2
        yield block


class UnlocksItsInput(Doubles):
    def process(self, block):
        block.data.flags.writeable = True
        block.data[...] *= 2
        yield block


class ReusesItsOutput(Doubles):
    def process(self, block):
        self.buffer = getattr(self, "buffer", np.empty((1024, 1, 4), np.float32))
        yield replace(block, data=np.multiply(block.data, 2, out=self.buffer[: block.samples]))


class ScalesByTheBlock(Doubles):
    def process(self, block):
        yield replace(block, data=block.data / (1 + block.data.max()))


class KeepsState(Doubles):
    def process(self, block):
        self.gain = getattr(self, "gain", block.data.max())
        yield replace(block, data=self.gain * block.data)


class NeverForgets(KeepsState):
    scaling = "single"

    def process(self, block):
        self.gain = getattr(self, "gain", block.data[0].max())
        yield replace(block, data=self.gain * block.data)


class DropsTheMask(Doubles):
    def process(self, block):
        yield Block(block.data, block.axes, block.first_sample)


class FillsMaskedSamples(Doubles):
    def process(self, block):
        yield replace(block, data=block.data + 1)


class ChangesTheType(Doubles):
    def process(self, block):
        yield replace(block, data=block.data.astype(float))


class HoldsTheLastBlock(chirpline.Stage):
    held = ()

    def process(self, block):
        yield from self.held
        self.held = [block]


class ClosesGaps(chirpline.Stage):
    def process(self, block):
        self.next_sample = getattr(self, "next_sample", block.first_sample) + block.samples
        yield replace(block, first_sample=self.next_sample - block.samples)


class Thresholds(chirpline.Stage):
    scaling = "share"
    lead_s = 0

    def describe(self, stream):
        return stream.becomes(chirpline.CandidateStream)

    def is_pulse(self, power):
        return power > 5

    def is_mine(self, sample):
        return sample % self.context.workers == self.context.worker

    def process(self, block):
        samples = block.first_sample + np.flatnonzero(self.is_pulse(block.data[:, 0, 0]))
        found = [Candidate(snr=9.0, time_s=STREAM.time_s(i), dm=0.0) for i in samples if self.is_mine(i)]
        yield Findings(tuple(found), STREAM.time_s(block.end_sample) + self.lead_s)

    def flush(self):
        yield Findings((), math.inf)


class WatermarkTooLate(Thresholds):
    lead_s = 0.1


class DoesEveryShare(Thresholds):
    def is_mine(self, sample):
        return True


class FindsMaskedSamples(Thresholds):
    def is_pulse(self, power):
        return abs(power - 1.5) > 1


class Appends(chirpline.Sink):
    def write(self, candidate):
        with (self.context.out_dir / "log.txt").open("a") as file:
            print(candidate.time_s, file=file)


@pytest.mark.parametrize("sound", [Doubles, Thresholds])
def test_a_sound_stage_passes(sound):
    assert check_stage(sound(), STREAM, spectra()) is None


@pytest.mark.parametrize(
    ("faulty", "check"),
    [
        (WritesIntoItsInput, "input"),
        (UnlocksItsInput, "input"),
        (ReusesItsOutput, "input"),
        (ScalesByTheBlock, "block sizes"),
        (KeepsState, "state"),
        (NeverForgets, "replay"),
        (DropsTheMask, "masks"),
        (FillsMaskedSamples, "masks"),
        (ChangesTheType, "description"),
        (HoldsTheLastBlock, "flush"),
        (ClosesGaps, "gaps"),
        (WatermarkTooLate, "watermark"),
        (DoesEveryShare, "workers"),
        (FindsMaskedSamples, "masks"),
    ],
)
def test_a_faulty_stage_fails(faulty, check):
    with pytest.raises(ConformanceError, match=f"{faulty.__name__} fails the check of {check}"):
        check_stage(faulty(), STREAM, spectra())


def test_a_sink_that_repeats_itself_fails():
    findings = Findings((Candidate(snr=9.0, time_s=0.1, dm=0.0),), math.inf)
    with pytest.raises(ConformanceError, match="check of repeats"):
        check_stage(Appends(), STREAM.becomes(chirpline.CandidateStream), [findings])


def test_a_source_that_ignores_where_it_is_asked_to_read_fails(tmp_path):
    sound = (ROOT / "plugins/examples/npy_source.py").read_text()
    (tmp_path / "faulty.py").write_text(sound.replace("first_sample : first_sample + samples", ":samples"))
    np.save(tmp_path / "noise.npy", np.random.default_rng(1).integers(-20, 21, (4, 100_000, 2), np.int8))
    source = {"start_utc": "2025-03-01T00:00:00Z", "bottom_mhz": 200, "bandwidth_mhz": 0.5}
    source |= {"kind": "npy", "file": str(tmp_path / "noise.npy")}
    with pytest.raises(ConformanceError, match="source fails the check of block sizes"):
        check_deployment(
            example_deployment({"plugins": [str(tmp_path / "faulty.py")], "source": source}), "source"
        )
