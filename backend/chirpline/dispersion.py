"""The cold-plasma dispersion law."""

from typing import Any

from chirpline.core.stream import Stream

__all__ = ["DISPERSION_S_HZ2", "delay_s", "frequency_hz", "smear_s", "sweep_s"]

DISPERSION_S_HZ2 = 4.148808e15
"""The delay of a DM of 1 pc/cm^3, times the square of the frequency."""


def delay_s(dm: Any, frequency_hz: Any, top_hz: float) -> Any:
    """How long after `top_hz` a pulse reaches `frequency_hz`. Arrays broadcast."""
    return DISPERSION_S_HZ2 * dm * (frequency_hz**-2.0 - top_hz**-2.0)


def frequency_hz(dm: Any, delay_s: Any, top_hz: float) -> Any:
    """The frequency that a pulse is passing, `delay_s` after it passed `top_hz`."""
    return (top_hz**-2.0 + delay_s / (DISPERSION_S_HZ2 * dm)) ** -0.5


def smear_s(dm: Any, frequency_hz: Any, channel_width_hz: float) -> Any:
    """How long a pulse takes to cross one channel."""
    return 2 * DISPERSION_S_HZ2 * dm * channel_width_hz / frequency_hz**3


def sweep_s(dm: Any, stream: Stream) -> Any:
    """How long a pulse takes to cross a stream's band."""
    return delay_s(dm, stream.band.bottom_hz, stream.top_hz)
