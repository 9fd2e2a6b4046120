"""Places the files of a recording on one axis of time."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import pairwise
from pathlib import Path

import numpy as np

from chirpline import Band, InputError, Pointing, sky
from chirpline_plugins.formats.bits import Coding
from chirpline_plugins.formats.headers import mjd_to_posix_s, posix_s_to_utc
from chirpline_plugins.sources.recording.files import warn

MAX_SPAN_PER_DATA = 100
"""A recording that is emptier than this has a wrong time in it, and searching its gaps would never end."""
MAX_SAMPLE_BYTES = 1 << 27
TRACKING_ERROR_DEG, ROUNDING_DEG = 1 / 60, 1 / 3600
"""How far apart two headers may put one field, if they give it the same name and if they do not."""
_CENTRE = "centre frequency"
_ADJOINING_CHANNELS = 1e-3
EARLIEST_S, LATEST_S = mjd_to_posix_s(0), mjd_to_posix_s(125_000)


@dataclass(frozen=True, kw_only=True)
class Signal:
    """What a file's samples are. All the files of a recording agree on it."""

    rate_hz: Fraction
    """Samples a second in each channel, as stored."""
    band: Band
    descending: bool = False
    """Channels run downwards; voltages are then conjugated too."""
    polarisations: int = 1
    antennas: int = 1
    real: bool = False

    def facts(self) -> dict[str, str]:
        """As a user would compare them."""
        return {
            _CENTRE: f"{self.band.centre_hz / 1e6:.10g} MHz",
            "bandwidth": f"{self.band.width_hz / (-1e6 if self.descending else 1e6):.10g} MHz",
            "number of channels": str(self.band.channels),
            "kind of sample": "real" if self.real else "complex",
            "sample rate": f"{float(self.rate_hz):.10g} Hz",
            "number of polarisations": str(self.polarisations),
            "number of antennas": str(self.antennas),
        }


class Part:
    """One file of a recording."""

    path: Path
    signal: Signal
    coding: Coding
    start_s: Fraction
    """POSIX time of the first sample."""
    samples: int
    overlap: int = 0
    """How many of its last samples the next file may repeat."""
    pointing: Pointing | None = None
    """Where the header says that the telescope pointed."""
    target: str = ""
    """What the header calls the source."""

    @property
    def end_s(self) -> Fraction:
        return self.start_s + self.samples / self.signal.rate_hz

    def follows(self, earlier: "Part") -> bool:
        """Whether this file starts after another has ended."""
        slack_s = (earlier.overlap + Fraction(1, 2)) / self.signal.rate_hz
        return self.start_s > earlier.start_s and self.start_s >= earlier.end_s - slack_s

    def apart_deg(self, other: "Part") -> float | None:
        """Between the pointings of two files, if both give one."""
        places = [(own.longitude_deg, own.latitude_deg) for own in (self.pointing, other.pointing) if own]
        return sky.separation_deg(*places) if len(places) == 2 else None

    def renames(self, other: "Part") -> bool:
        return bool(self.target and other.target) and self.target != other.target

    def shares_field(self, other: "Part") -> bool:
        """Whether two headers give the same position or, failing that, the same source."""
        if (apart_deg := self.apart_deg(other)) is None:
            return not self.renames(other)
        return apart_deg <= (ROUNDING_DEG if self.renames(other) else TRACKING_ERROR_DEG)

    def read_into(self, out: np.ndarray, first: int) -> np.ndarray | None:
        """Fill `out` with the samples from `first` on, in the file's own order of channels.

        Returns a mask with the axes of `out`, or None if all is valid. Masked samples may hold anything.
        """
        raise NotImplementedError

    def first_bytes(self, limit: int) -> np.ndarray:
        """About `limit` bytes of the first samples as stored, without headers. Spectra are (time, byte)."""
        raise NotImplementedError


def by_band(parts: Sequence[Part]) -> tuple[Band, list[list[Part]]]:
    """The band that the files make up, and the files of each of its equal parts, from the lowest up."""
    groups: dict[str, list[Part]] = {}
    for part in sorted(parts, key=lambda part: round(part.signal.band.centre_hz)):
        groups.setdefault(part.signal.facts()[_CENTRE], []).append(part)
    _check_agreement(parts)
    for (lower, *more_below), (upper, *more_above) in pairwise(groups.values()):
        below, above = lower.signal.band, upper.signal.band
        adjoins = abs(above.bottom_hz - below.top_hz) <= _ADJOINING_CHANNELS * below.channel_width_hz
        if not adjoins or len(more_below) != len(more_above):
            raise InputError(
                f"The headers disagree: the {_CENTRE} is {lower.signal.facts()[_CENTRE]} in {lower.path} but "
                f"{upper.signal.facts()[_CENTRE]} in {upper.path}. Give the files of one band, or as many "
                "for each of several parts that adjoin."
            )
    lowest = next(iter(groups.values()))[0].signal.band
    whole = replace(lowest, width_hz=lowest.width_hz * len(groups), channels=lowest.channels * len(groups))
    return whole, list(groups.values())


def _check_agreement(parts: Sequence[Part]) -> None:
    signal = parts[0].signal
    expected = signal.facts()
    for part in parts:
        if not EARLIEST_S <= part.start_s <= LATEST_S:
            raise InputError(f"{part.path}: its header gives a start before 1858 or after 2200. Correct it.")
    for part in parts[1:]:
        for name, value in part.signal.facts().items():
            if value != expected[name] and name != _CENTRE:
                raise InputError(
                    f"The headers disagree: the {name} is {expected[name]} in {parts[0].path} but {value} in "
                    f"{part.path}. Give the files of one recording and one band."
                )
    if signal.antennas * signal.band.channels * signal.polarisations * 2 > MAX_SAMPLE_BYTES:
        raise InputError(
            f"{parts[0].path}: one sample is over {MAX_SAMPLE_BYTES >> 20} MiB. Check the header."
        )


def check_field(parts: Sequence[Part], reach_deg: float = 0.0) -> None:
    """Refuse files of several fields, or only warn if one search covers pointings `reach_deg` apart."""
    first = min(parts, key=lambda part: (part.pointing is None, not part.target))
    others = [part for part in parts if part.renames(first) or not part.shares_field(first)]
    if not others:
        return
    other = max(others, key=lambda part: part.apart_deg(first) or 0)
    apart_deg = other.apart_deg(first) or 0
    said = f"{first.path} is of {_field(first)}, but {other.path} is of {_field(other)}"
    if apart_deg >= reach_deg and not other.shares_field(first):
        raise InputError(f"The headers disagree: {said}. Search the files of each pointing by themselves.")
    warn(f"{said}. They are searched as one recording, with one pointing.")


def _field(part: Part) -> str:
    place = (
        part.pointing and f" at RA {part.pointing.longitude_deg:.4f}, Dec {part.pointing.latitude_deg:.4f}"
    )
    return (f"the source {part.target[:40]!r}" if part.target else "a source") + (place or "")


def in_sequence(parts: Sequence[Part]) -> bool:
    return all(later.follows(earlier) for earlier, later in pairwise(parts))


class Timeline:
    """Tracks that run side by side, each a sequence of files. Sample 0 is the earliest of any."""

    def __init__(self, tracks: Sequence[Sequence[Part]], tolerance_samples: float = 0.01) -> None:
        self.tracks = [[part for part in track if part.samples] for track in tracks]
        parts = [part for track in self.tracks for part in track]
        if not parts:
            raise InputError(f"{tracks[0][0].path} has a header but not one whole sample. Copy it again.")
        earliest, latest = min(parts, key=lambda p: p.start_s), max(parts, key=lambda p: p.end_s)
        self.start_s, self._rate_hz = earliest.start_s, earliest.signal.rate_hz
        self.samples = self._first_sample(latest) + latest.samples
        if self.samples > MAX_SPAN_PER_DATA * max(sum(p.samples for p in track) for track in self.tracks):
            raise starts_disagree(earliest, latest)
        self._firsts = [[self._first_sample(part) for part in track] for track in self.tracks]
        for part in parts:
            late = float((part.start_s - self.start_s) * self._rate_hz - self._first_sample(part))
            if abs(late) > tolerance_samples:
                warn(
                    f"{part.path} starts {late:+.2f} samples off the grid of {earliest.path}. It is moved to "
                    "the nearest sample; a calibration can take out the rest."
                )
        self._warn_of_gaps([track[0].path for track in tracks])

    def _first_sample(self, part: Part) -> int:
        return round((part.start_s - self.start_s) * self._rate_hz)

    def _warn_of_gaps(self, names: Sequence[Path]) -> None:
        held = [
            sum(end - start for _, _, start, end in self.spans(i, 0, self.samples)) for i in range(len(names))
        ]
        if short := [(count, name) for count, name in zip(held, names, strict=True) if count < self.samples]:
            count, name = min(short)
            others = f", and less for {len(short) - 1} more" if len(short) > 1 else ""
            warn(
                f"{name}: of the recording's {float(self.samples / self._rate_hz):.6g} s, "
                f"{float((self.samples - count) / self._rate_hz):.6g} s are missing{others}. They are masked."
            )

    def spans(self, track: int, first: int, samples: int) -> Iterator[tuple[Part, int, int, int]]:
        """The files that hold a span: each with its own first sample, and a start and end in the span."""
        parts = self.tracks[track]
        for index, *span in spans(self._firsts[track], lambda index: parts[index].samples, first, samples):
            yield parts[index], span[0], span[1], span[2]


def spans(
    firsts: Sequence[int], length: Callable[[int], int], first: int, samples: int
) -> Iterator[tuple[int, int, int, int]]:
    """The pieces that hold a span: each one's index, its own first sample, and a start and end in the span.

    `firsts` ascends. Where pieces overlap, the later one is used.
    """
    for index in range(max(0, bisect_right(firsts, first) - 1), bisect_left(firsts, first + samples)):
        start, end = max(first, firsts[index]), min(firsts[index] + length(index), first + samples)
        if index + 1 < len(firsts):
            end = min(end, firsts[index + 1])
        if end > start:
            yield index, start - firsts[index], start - first, end - first


def check_gaps(path: Path, held: int, spanned: int, pieces: str) -> None:
    """Warn of blocks, rows or frames that one file lacks, and refuse it if it is nearly all gaps."""
    if spanned > MAX_SPAN_PER_DATA * held:
        raise InputError(
            f"{path}: its {held} {pieces} have times that span {spanned:.4g} of them. A time in it is wrong, "
            "or it holds several scans. Split it."
        )
    if spanned > held:
        warn(f"{path} lacks {spanned - held} of {spanned} {pieces}. They are masked.")


def starts_disagree(one: Part, other: Part) -> InputError:
    return InputError(
        f"The headers disagree: {one.path} starts at {posix_s_to_utc(one.start_s)} and lasts "
        f"{float(one.end_s - one.start_s):.3g} s, but {other.path} starts "
        f"{float(other.start_s - one.start_s):+.6g} s from it. Give the files of one recording."
    )


def tracked(ra_deg: float | None, dec_deg: float | None) -> Pointing | None:
    """A header's position, unless it is absent, impossible, or the zeros that stand for unknown."""
    if ra_deg is None or dec_deg is None or not (0 <= ra_deg <= 360 and abs(dec_deg) <= 90):
        return None
    return Pointing(ra_deg, dec_deg, tracked=True) if ra_deg or dec_deg else None
