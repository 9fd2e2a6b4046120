"""The commands that steer a live run, and what they make of its pointing, flags and calibration."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from chirpline import sky
from chirpline.arrays.calibration import Contents, read_calibration
from chirpline.arrays.telescope import AntennaName, TelescopeOptions, load_array
from chirpline.config.deployment import PointingOptions
from chirpline.core.array import Array, Calibration, Pointing
from chirpline.core.errors import InputError, suggestion
from chirpline.core.options import Options, validate
from chirpline.core.stream import Band, CorrelatorStream, VoltageStream


class Flag(Options):
    antennas: tuple[AntennaName, ...] = ()
    mhz: tuple[tuple[float, float], ...] = ()

    @model_validator(mode="after")
    def _names_something(self) -> Self:
        if not (self.antennas or self.mhz):
            raise ValueError("give antennas, or frequencies as in --mhz 1200:1210")
        if any(low >= high for low, high in self.mhz):
            raise ValueError("each range in mhz must run from low to high")
        return self


class Unflag(Flag):
    pass


class Calibrate(Options):
    file: str | tuple[str, ...] = Field(min_length=1)


class Dump(Options):
    duration_s: float = Field(gt=0)


class Stop(Options):
    pass


_COMMANDS: dict[str, type[Options]] = {
    "point": PointingOptions,
    "flag": Flag,
    "unflag": Unflag,
    "calibration": Calibrate,
    "dump": Dump,
    "stop": Stop,
}


def parse_command(request: Any) -> Options:
    match request:
        case {"command": str(name), "arguments": dict(arguments)}:
            if name not in _COMMANDS:
                raise InputError(f"{name!r} is not a command. {suggestion(name, _COMMANDS)}")
            return validate(_COMMANDS[name], arguments, name)
    raise InputError("That is not a command. Send it with `chirpline control`.")


@dataclass(frozen=True)
class Setup:
    """All that commands can change. `stream` is the source's, and `channels` those after the channeliser."""

    stream: VoltageStream | CorrelatorStream
    channels: Band
    telescope: TelescopeOptions
    pointing: Pointing
    own_array: Array | None = None
    """The source's own, if there is no antenna table."""
    flagged_channels: frozenset[int] = frozenset()
    read: Callable[[Path], Contents] = field(default_factory=lambda: cache(read_calibration))
    """Keeps what it has read, since a calibration's file may be replaced before the next command."""

    def after(self, command: Options, time_s: float) -> "Setup":
        match command:
            case PointingOptions():
                pointed = replace(self.stream, pointing=command.pointing())
                if (elevation_deg := sky.angles_deg(sky.direction(pointed, time_s))[1]) < 0:
                    raise InputError(f"point: that is {-elevation_deg:.3g} degrees below the horizon now.")
                return replace(self, pointing=pointed.pointing)
            case Flag():
                return self._with_flags(command)
        assert isinstance(command, Calibrate)
        telescope = self.telescope.model_copy(update={"calibration": command.file})
        return replace(self, telescope=telescope, read=cache(read_calibration))

    def calibration(self, folder: Path) -> Calibration:
        """It is matched afresh, since a file need not cover the antennas that were flagged when it came."""
        array, known = load_array(self.telescope, folder, self.read, self.own_array), self.stream.array
        if array.names != known.names or not np.array_equal(array.positions_m, known.positions_m):
            raise InputError("The antenna table has changed since the run began. Put it back, or restart.")
        centres_hz = self.channels.frequencies_hz[sorted(self.flagged_channels)]
        edges_hz = centres_hz[:, None] + np.array([-0.5, 0.5]) * self.channels.channel_width_hz
        return replace(array.calibration, flagged_hz=edges_hz)

    def _with_flags(self, command: Flag) -> "Setup":
        names, band = self.stream.array.names, self.channels
        for name in command.antennas:
            if name not in names:
                raise InputError(f"The array has no antenna {name!r}. {suggestion(name, names)}")
        channels: set[int] = set()
        for low, high in command.mhz:
            apart_hz = abs(band.frequencies_hz - (low + high) * 0.5e6) - (high - low) * 0.5e6
            if not (touched := np.flatnonzero(apart_hz < 0.499999 * band.channel_width_hz).tolist()):
                raise InputError(
                    f"{low:g}:{high:g} MHz is outside the band, which is "
                    f"{band.bottom_hz / 1e6:.9g}:{band.top_hz / 1e6:.9g} MHz."
                )
            channels.update(touched)
        combine: Any = frozenset.difference if isinstance(command, Unflag) else frozenset.union
        flag = tuple(sorted(combine(frozenset(self.telescope.flag), command.antennas)))
        return replace(
            self,
            telescope=self.telescope.model_copy(update={"flag": flag}),
            flagged_channels=combine(self.flagged_channels, channels),
        )
