"""Compares a file's first samples with noise, which shows a wrong sign, offset or packing.

Noise changes by small steps from one sample to the next. Read in the wrong coding, it jumps across the range.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from chirpline_plugins.formats.bits import Coding, decoded
from chirpline_plugins.sources.recording.files import reading, warn
from chirpline_plugins.sources.recording.timeline import Part

MAX_FILES = 32
VOLTAGE_BYTES, SPECTRUM_BYTES = 1 << 14, 1 << 17
_LEAST_SAMPLES = 1000


def check_samples(parts: Sequence[Part], spectra: bool) -> None:
    """Warn, once, if the samples of some files fit another coding far better than their own."""
    for part in parts[:: -(-len(parts) // MAX_FILES)]:
        with reading(part.path):
            stored = part.first_bytes(SPECTRUM_BYTES if spectra else VOLTAGE_BYTES)
        if doubt := misfit(stored, part.coding, spectra):
            warn(f"{part.path}: {doubt} As it is read now, pulses will be missed or wrong.")
            return


def describe(coding: Coding, spectra: bool) -> str:
    """As in "16-bit signed integers, little-endian"."""
    kinds = {"signed": "signed integers", "unsigned": "unsigned integers" if spectra else "offset binary"}
    orders = ("low bits first", "high bits first") if coding.bits < 8 else ("little-endian", "big-endian")
    order = "" if coding.bits == 8 else f", {orders[coding.big_endian]}"
    return f"{coding.bits}-bit {kinds.get(coding.kind, 'floats')}{order}"


def decode(stored: np.ndarray, coding: Coding, spectra: bool) -> np.ndarray:
    """The stored numbers: (time, channel) of spectra, or one series of voltages."""
    if not spectra:
        stored = stored.ravel()[: stored.size - stored.size % max(1, coding.bits // 8)]
    return decoded(np.ascontiguousarray(stored), coding)


@np.errstate(all="ignore")
def misfit(stored: np.ndarray, coding: Coding, spectra: bool) -> str:
    """Why the bytes do not look like noise in this coding, or nothing if they do."""
    values, swapped = decode(stored, coding, spectra), replace(coding, big_endian=not coding.big_endian)
    if np.count_nonzero(values) < _LEAST_SAMPLES:
        return ""
    if coding.kind == "float":
        best = swapped if _are_wild(values) else coding
        if best is swapped and _are_wild(decode(stored, swapped, spectra)):
            return "its samples are read as floats, but do not look like them. Check the header's bits."
    else:
        best = _smoothest(stored, coding, spectra)
        if spectra and coding.bits < 8 and _is_scrambled(decode(stored, best, spectra), 8 // coding.bits):
            best = replace(best, big_endian=swapped.big_endian)
    if best == coding:
        return "" if spectra else _offset(values, coding)
    keys = [coding.kind_key] * (best.kind != coding.kind)
    keys += [coding.order_key] * (best.big_endian != coding.big_endian)
    cure = f"That is set by {' and '.join(keys)}." if all(keys) else "Its format has no key for that."
    return f"its samples look like {describe(best, spectra)}, not {describe(coding, spectra)}. {cure}"


def _smoothest(stored: np.ndarray, coding: Coding, spectra: bool) -> Coding:
    """The sign and byte order in which the steps between samples take far fewer bits, or else `coding`."""
    values = decode(stored, coding, spectra)
    inner = _is_inner(values, coding)
    if coding.bits == 1 or (counted := inner[1:] & inner[:-1]).sum() < _LEAST_SAMPLES:
        return coding

    def step_bits(trial: Coding) -> float:
        steps = np.abs(np.diff(decode(stored, trial, spectra).astype(np.int64), axis=0))[counted]
        scale = max(1, np.gcd.reduce(steps[:: 1 + len(steps) // 4096]))  # a common factor says nothing
        return float(np.log2(1 + steps.astype(np.float32) / scale).mean())

    orders = (False, True) if coding.bits > 8 else (coding.big_endian,)
    trials = [replace(coding, kind=k, big_endian=order) for k in ("signed", "unsigned") for order in orders]
    # Each change must pay for itself. At 2 bits the wrong sign costs noise only 0.18 bits.
    margin = min(0.06 * coding.bits, 0.5)
    changes = {each: (each.kind != coding.kind) + (each.big_endian != coding.big_endian) for each in trials}
    best = min(trials, key=lambda trial: step_bits(trial) + margin * changes[trial])
    # A tone near full scale is smoother with the wrong sign too, but unlike noise it then reaches the ends.
    half = 1 << coding.bits - 1
    sizes = np.abs(decode(stored, best, spectra)[inner] + 0.5 - half * (best.kind == "unsigned"))
    return coding if not spectra and (sizes > 0.875 * half).mean() > 0.05 else best


def _is_inner(values: np.ndarray, coding: Coding) -> np.ndarray:
    """Leaves out gaps and clipped values, which pile up at the ends of the range."""
    half = 1 << coding.bits - 1
    low, high = (-half, half - 1) if coding.kind == "signed" else (0, 2 * half - 1)
    inner = np.ones(values.shape, bool)
    for end, neighbour in ((low, low + 1), (low + 1, low + 2), (high, high - 1)) if coding.bits >= 4 else ():
        if np.count_nonzero(at_end := values == end) > 2 * np.count_nonzero(values == neighbour):
            inner &= ~at_end
    return inner


def _is_scrambled(spectra: np.ndarray, per_byte: int) -> bool:
    """Whether the bandpass would be far smoother from byte to byte if each byte's channels were reversed."""
    levels = spectra.mean(axis=0).reshape(-1, per_byte)
    now, reverse = np.abs(levels[1:, 0] - levels[:-1, -1]), np.abs(levels[1:, -1] - levels[:-1, 0])
    gain = now - reverse
    return len(gain) >= 7 and gain.mean() > max(0.2 * now.mean(), 5 * gain.std() / np.sqrt(len(gain)))


def _are_wild(floats: np.ndarray) -> bool:
    """Whether many have sizes that no data has, as the bytes of other numbers do."""
    sizes = np.abs(floats[np.isfinite(floats) & (floats != 0)].astype(float))
    return int(np.count_nonzero((sizes < 1e-32) | (sizes > 1e30))) > 0.1 * len(sizes)


def _offset(voltages: np.ndarray, coding: Coding) -> str:
    if coding.kind == "float" or not (inner := voltages[_is_inner(voltages, coding)]).size:
        return ""
    mean = inner.mean() - (coding.kind == "unsigned") * (1 << coding.bits - 1)
    if not 0 < 2 * (rms := inner.std()) < abs(mean) > 2:
        return ""
    return (
        f"read as {describe(coding, False)}, its voltages have an offset of {mean:.3g} and an rms of only "
        f"{rms:.3g}. Check that they are not detected powers, and {coding.kind_key or 'their format'}."
    )
