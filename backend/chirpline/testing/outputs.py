"""What must hold of any output, and when two outputs count as the same."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from chirpline.core.block import Block
from chirpline.core.candidate import Candidate, Findings
from chirpline.core.stream import (
    CandidateStream,
    CorrelatorStream,
    SpectrumStream,
    Stream,
    VisibilityStream,
    VoltageStream,
)
from chirpline.testing import spans

_ROUNDING = 1e-3  # relative to a candidate's own values, or to the rms of a block's
_SAME_TIME_S = 1e-5


class ConformanceError(AssertionError):
    """A source or stage broke a rule, which `check` names."""

    def __init__(self, check: str, message: str) -> None:
        super().__init__(message)
        self.check = check


def require(holds: Any, check: str, message: str) -> None:
    if not holds:
        raise ConformanceError(check, message)


def check_outputs(items: Sequence[Any], stream: Stream) -> None:
    kind = Findings if isinstance(stream, CandidateStream) else Block
    for item in items:
        require(
            isinstance(item, kind),
            "description",
            f"its {type(stream).__name__} calls for {kind.__name__}, but it gave {type(item).__name__}",
        )
    if kind is Findings:
        return _check_watermarks(items)
    end = 0
    for block in items:
        _check_block(block, stream)
        require(
            block.first_sample >= end,
            "description",
            f"a block starts at sample {block.first_sample}, though sample {end - 1} was given already",
        )
        end = block.end_sample


def difference(
    got: Sequence[Any], expected: Sequence[Any], stream: Stream, from_s: float = -math.inf
) -> str | None:
    """How two outputs differ from a time on, beyond rounding and the way that they are cut."""
    if isinstance(stream, CandidateStream):
        ours, theirs = (
            [c for c in spans.candidates_of(run) if c.time_s >= from_s] for run in (got, expected)
        )
        same = len(ours) == len(theirs) and all(map(_is_same_candidate, ours, theirs))
        return None if same else f"it found {listed(ours)} instead of {listed(theirs)}"
    if not got or not expected:
        return "it gave no blocks in one of two runs" if got or expected else None
    start = math.ceil(max(0, (from_s - stream.first_centre_s) * stream.sample_rate_hz))
    first, second = (spans.joined(run) for run in (got, expected))
    return _block_difference(*(spans.part(each, start, each.end_sample) for each in (first, second)))


def listed(candidates: Sequence[Candidate]) -> str:
    texts = [f"({each.time_s:.6f} s, DM {each.dm:.5g}, S/N {each.snr:.5g})" for each in candidates[:4]]
    return f"{len(candidates)} candidates {' '.join(texts)}".strip()


def _check_block(block: Block, stream: Stream) -> None:
    sizes = {"channel": stream.band.channels, "polarisation": stream.polarisations, "complex": 2}
    if antennas := stream.array and stream.array.antennas:
        sizes |= {"antenna": antennas, "baseline": antennas * (antennas - 1) // 2}
    if isinstance(stream, SpectrumStream) and not stream.tied:
        sizes["beam"] = 1
    dtypes = {
        VoltageStream: "int8",
        CorrelatorStream: "complex64",
        VisibilityStream: "complex64",
        SpectrumStream: "float32",
    }
    dtype = dtypes.get(type(stream), block.data.dtype.name)
    axes, shape = stream.axes or block.axes, block.data.shape
    wanted = tuple(sizes.get(axis, size) for axis, size in zip(axes, shape, strict=False))
    require(
        (block.axes, block.data.dtype.name, shape) == (axes, dtype, wanted),
        "description",
        f"its {type(stream).__name__} has {dtype} {axes} of shape {wanted}, but it gave "
        f"{block.data.dtype} {block.axes} of shape {shape}",
    )
    where = f"the block at sample {block.first_sample}"
    require(np.isfinite(block.data).all(), "description", f"{where} holds NaN or infinity; mask and zero it")
    # A share of the noise's variance can be measured a little above 1.
    require(((block.valid >= 0) & (block.valid <= 1.01)).all(), "masks", f"{where} has a mask outside 0 to 1")
    require(
        block.valid.all() or not np.any(block.data, where=block.valid == 0),
        "masks",
        f"{where} is not zero where it is masked",
    )


def _check_watermarks(items: Sequence[Findings]) -> None:
    watermark_s = -math.inf
    for findings in items:
        for each in findings.candidates:
            require(
                math.isfinite(each.snr + each.time_s + each.dm),
                "description",
                "a candidate's snr, time_s and dm must be finite",
            )
            require(
                each.time_s >= watermark_s,
                "watermark",
                f"a candidate at {each.time_s:.6f} s came after until_s = {watermark_s:.6f}",
            )
        watermark_s = max(watermark_s, findings.until_s)


def _is_same_candidate(first: Candidate, second: Candidate) -> bool:
    numbers = [(c.snr, c.dm, c.width_s or 0, *(c.offset or (0, 0))) for c in (first, second)]
    return (
        abs(first.time_s - second.time_s) <= _SAME_TIME_S
        and np.allclose(numbers[0], numbers[1], _ROUNDING, 1e-6)
        and first.rejected == second.rejected
    )


def _block_difference(got: Block, expected: Block) -> str | None:
    if got.samples == expected.samples == 0:
        return None
    if (got.first_sample, got.end_sample) != (expected.first_sample, expected.end_sample):
        return (
            f"it gave samples {got.first_sample} to {got.end_sample} instead of "
            f"{expected.first_sample} to {expected.end_sample}"
        )
    for name, ours, theirs in (("mask", got.valid, expected.valid), ("data", got.data, expected.data)):
        if np.array_equal(ours, theirs):
            continue
        kind = np.result_type(ours, theirs, np.float32)
        errors = abs(ours.astype(kind) - theirs)
        wrong = errors > _ROUNDING * np.sqrt(np.mean(abs(theirs.astype(kind)) ** 2))
        is_rounding = ours.dtype.kind == "i" and errors.max() <= 1 and wrong.mean() < _ROUNDING
        if wrong.any() and not is_rounding:
            sample = got.first_sample + np.nonzero(wrong)[got.time_axis].min()
            return f"its {name} differs from output sample {sample} on, by up to {errors.max():.3g}"
    return None
