"""The keys of `[source]` that several formats share."""

from datetime import UTC, datetime
from fractions import Fraction
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, NonNegativeInt, field_validator

from chirpline import Options
from chirpline_plugins.formats.bits import Coding
from chirpline_plugins.formats.headers import utc_to_posix_s

MAX_MHZ = 1e7
MIN_BANDWIDTH_MHZ = 1e-6


class FileOptions(Options):
    files: tuple[str, ...] = Field(min_length=1)
    """The files, as a list or one name. A glob gives its matches in natural order: ant2 before ant10."""

    @field_validator("files", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        names = value if isinstance(value, list | tuple) else [value]
        return [str(name) if isinstance(name, Path) else name for name in names]


class BandOptions(FileOptions):
    centre_mhz: float | None = Field(None, gt=0, le=MAX_MHZ)
    """Sky frequency of the middle of the band, where the files lack it or have it wrong."""
    bandwidth_mhz: float | None = Field(None, ge=-MAX_MHZ, le=MAX_MHZ)
    """Width of all channels together, negative for a lower sideband. It sets the sample rate."""

    @field_validator("bandwidth_mhz")
    @classmethod
    def _not_zero(cls, value: float | None) -> float | None:
        if value is not None and abs(value) < MIN_BANDWIDTH_MHZ:
            raise ValueError("it must be at least 1 Hz wide")
        return value


class StartOptions(FileOptions):
    start_utc: str | None = None
    """UTC at which the observation began, such as "2024-03-01T03:00:00.25". It replaces the header's."""

    @field_validator("start_utc", mode="before")
    @classmethod
    def _is_utc(cls, value: Any) -> Any:
        if isinstance(value, datetime):
            value = (value.astimezone(UTC) if value.tzinfo else value).isoformat()
        if isinstance(value, str):
            utc_to_posix_s(value)
        return value

    def start_s(self) -> Fraction | None:
        return utc_to_posix_s(self.start_utc) if self.start_utc else None


class CodingOptions(FileOptions):
    signed: bool | None = None
    """Whether integer samples are two's complement, where the header does not say or is wrong."""
    endian: Literal["little", "big"] | None = None
    """The byte order, if not the format's. Below 8 bits, "big" puts a byte's first sample on top."""

    def coding(self, bits: int, signed: bool | None, big_endian: bool) -> Coding:
        """How a header says that samples are stored, unless these keys do. Floats have no `signed`."""
        is_signed = signed if self.signed is None else self.signed
        big_endian = big_endian if self.endian is None else self.endian == "big"
        kind: Any = "float" if signed is None else "signed" if is_signed else "unsigned"
        return Coding(bits, kind, big_endian, "source.signed", "source.endian")


class SpectrumOptions(CodingOptions, StartOptions):
    ifs: tuple[NonNegativeInt, ...] | None = Field(None, min_length=1)
    """Which polarisation products (IFs) to add up, counted from 0: [0, 1] for AABB, [0] for Stokes IQUV."""
    coherent_dm: float = Field(0.0, ge=0, le=1e5)
    """The DM, in pc/cm^3, at which each channel was dedispersed coherently. It replaces CHAN_DM."""
    frequency_unit: Literal["Hz", "kHz", "MHz", "GHz"] | None = None
    """The unit of the header's frequencies, if its writer did not keep to the format's."""
