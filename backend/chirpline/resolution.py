"""How finely to cut frequency, time and sky. One setting, `search.snr_loss`, drives every step."""

import math

import numpy as np

from chirpline import dispersion, sky
from chirpline.core.errors import InputError
from chirpline.core.options import SearchOptions
from chirpline.core.stage import Context
from chirpline.core.stream import Stream, VoltageStream

__all__ = [
    "blur_s", "channel_split", "dump_samples", "field_delay_s", "field_pixels", "pixel_count", "pixel_size",
    "power_of_two_below",
]  # fmt: skip

FWHM_SIGMAS = 2.3548
LOWEST_TRIGGER_SNR = 5.5  # noise alone passes it so often that going lower would only cost time
_CHANNELS_FOR_EXCISION = 64
_LARGEST_DUMP_BYTES = 4 << 20  # of one antenna's voltages: a block holds whole dumps
_MOST_PIXELS = 1e9


def power_of_two_below(number: float) -> int:
    """The largest that is no more than `number`, or 1."""
    return 1 << max(0, int(number).bit_length() - 1)


def blur_s(search: SearchOptions) -> float:
    """The longest smoothing in time that costs the narrowest pulse only the tolerated loss."""
    return search.min_width_s / FWHM_SIGMAS * math.sqrt(12 * ((1 - search.snr_loss) ** -4 - 1))


def field_delay_s(stream: Stream, search: SearchOptions) -> float:
    """The largest delay, relative to the pointing, that a source in the field has on any baseline."""
    assert stream.array is not None
    chord = 2 * math.sin(math.asin(sky.field_radius(stream, search)) / 2)
    return stream.array.max_baseline_m * chord / sky.LIGHT_M_PER_S


def channel_split(stream: VoltageStream, context: Context) -> int:
    """Into how many channels, a power of two, each of the source's own is split."""
    band, search = stream.band, context.search
    if (wanted := context.conditioning.channels) is not None:
        split, rest = divmod(wanted, band.channels)
        if rest or split.bit_count() != 1:
            raise InputError(
                f"conditioning.channels = {wanted}: the source has {band.channels}, and each splits into a "
                f"power of two. Give {band.channels}, {2 * band.channels}, {4 * band.channels} and so on."
            )
        return split
    # Whole-sample alignment leaves up to a sample of delay on a baseline, if the array is that large.
    spread_s = stream.array.max_baseline_m / sky.LIGHT_M_PER_S + np.ptp(stream.array.calibration.delays_s)
    delay_s = field_delay_s(stream, search) + min(spread_s / 2, 1 / stream.sample_rate_hz)
    split = 1
    while stream.samples is None or 2 * split <= stream.samples:
        width_hz, spectrum_s = band.channel_width_hz / split, split / stream.sample_rate_hz
        # Judged at two thirds of the highest DM: few pulses lie at the very end of the range.
        smear_s = dispersion.smear_s(search.dm_max * 2 / 3, band.centre_hz, width_hz)
        smeared = smear_s > max(blur_s(search), 2 * spectrum_s)
        decorrelated = delay_s * width_hz > search.snr_loss
        coarse = band.channels * split < _CHANNELS_FOR_EXCISION
        if not (smeared or ((decorrelated or coarse) and 4 * spectrum_s <= blur_s(search))):
            break
        split *= 2
    return split


def dump_samples(stream: Stream, longest_s: float) -> int:
    """The most samples that last at most `longest_s`, of the form 2^n or 3 x 2^n.

    That form keeps the common multiple of all methods' dumps, which sets the block size, small.
    """
    most = longest_s * stream.sample_rate_hz * (1 + 1e-9)
    if isinstance(stream, VoltageStream):
        most = min(most, _LARGEST_DUMP_BYTES / math.prod(stream.shape(1)[1:]))
    power = power_of_two_below(most)
    return power * 3 // 2 if power > 1 and power * 1.5 <= most else power


def pixel_size(stream: Stream, search: SearchOptions, oversampling: float = 1.0) -> float:
    """The spacing of trial directions, in direction cosines.

    A source on a pixel's corner loses 1.5 times the tolerated loss, and one anywhere a third of that on
    average. The longest baseline always gets more than two pixels a fringe.
    """
    assert stream.array is not None and stream.pointing is not None
    if stream.array.max_baseline_m == 0:
        raise InputError("Imaging needs at least two antennas in different places. Check telescope.antennas.")
    radius = sky.field_radius(stream, search)
    slope = radius / math.sqrt(1 - radius**2)  # of n against l at the field's edge, where pixels stretch
    if stream.pointing.tracked:
        lengths_s = (
            np.linalg.norm(stream.array.baselines_m, axis=1) / sky.LIGHT_M_PER_S * math.hypot(1, slope)
        )
    else:
        u, v, w = sky.baselines_s(stream, 0.0).T
        lengths_s = np.maximum(np.hypot(u, v) + slope * abs(w), 1e-12)
    rms_wavelengths = math.sqrt(np.mean(lengths_s**2)) * stream.band.centre_hz
    for_loss = math.sqrt(3 * search.snr_loss) / (math.pi * rms_wavelengths)
    return min(for_loss / oversampling, 0.45 / (lengths_s.max() * stream.band.top_hz))


def pixel_count(radius: float, size: float) -> int:
    """About how many pixels `field_pixels` gives, without making them."""
    count = math.pi * (radius / size + 0.5) ** 2
    if count > _MOST_PIXELS:
        raise InputError(
            f"The field has {count:.2g} pixels, too large for any machine's memory. Lower search.radius_deg, "
            "or leave out the most distant antennas."
        )
    return max(1, round(count))


def field_pixels(radius: float, size: float) -> np.ndarray:
    """Whole-number (x, y) of the pixels that cover a disc, row by row: (pixel, 2)."""
    reach = min(radius / size + 0.5, 0.9999 / size)
    line = np.arange(-int(reach), int(reach) + 1, dtype=np.int32)
    y, x = np.nonzero(np.hypot(line[:, None], line) <= reach)
    return np.column_stack([line[x], line[y]])


def trigger_snr(search: SearchOptions) -> float:
    """The S/N on the coarse grids from which a peak is measured finely, so that the grids lose no pulse."""
    lowest = min(search.threshold_snr, LOWEST_TRIGGER_SNR)
    return max(search.threshold_snr * (1 - 2.5 * search.snr_loss), lowest)
