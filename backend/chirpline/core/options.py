"""Validated tables of a deployment that stages read."""

from typing import Any, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from chirpline.core.errors import InputError, suggestion


class Options(BaseModel):
    """Base of every table of options. Unknown keys are refused; a field's docstring is its help."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True, defer_build=True
    )

    @field_validator("*", mode="before")
    @classmethod
    def _refuse_flag_as_number(cls, value: Any, info: Any) -> Any:
        numbers = (int, float, int | None, float | None)
        if isinstance(value, bool) and cls.model_fields[info.field_name].annotation in numbers:
            raise ValueError("it must be a number, not true or false")
        return value


class SearchOptions(Options):
    """The `[search]` table: what to look for. Every method derives its grids from it."""

    methods: tuple[str, ...] = Field(("fourier-tree",), min_length=1)
    """The search methods to run. `--method` replaces this list."""
    dm_min: float = Field(0.0, ge=0)
    """The lowest DM to search, in pc/cm^3. A whole-band method costs less if it is above zero."""
    dm_max: float = Field(1000.0, gt=0, le=1e5)
    """The highest DM to search, in pc/cm^3. You must set it before a run."""
    radius_deg: float | None = Field(None, gt=0, lt=90)
    """The radius to search around the phase centre. By default the primary beam's, 0.585 lambda / D."""
    min_width_s: float = Field(1e-3, ge=1e-7, le=100)
    """The narrowest pulse to keep full sensitivity for. It sets the time and frequency resolution."""
    max_width_s: float = Field(16e-3, ge=1e-7, le=100)
    """The widest boxcar to try. Wider pulses lose S/N."""
    threshold_snr: float = Field(8.0, ge=4)
    """The lowest S/N to report, in Gaussian sigmas."""
    snr_loss: float = Field(0.1, ge=0.01, le=0.2)
    """The share of S/N that each grid (channels, dumps, DM trials, pixels) may cost the narrowest pulse."""
    max_fits_per_s: float = Field(50.0, gt=0, le=1e6)
    """The most peaks that a method measures per second of data. The rest are listed as unsearched."""
    catalogue: str | None = None
    """A table of known sources. A candidate that matches one gets its name in `known_source`."""

    @model_validator(mode="after")
    def _ranges_rise(self) -> Self:
        if self.dm_min > self.dm_max:
            raise ValueError(f"dm_min ({self.dm_min:g}) is above dm_max ({self.dm_max:g}); swap them")
        if self.min_width_s > self.max_width_s:
            raise ValueError(
                f"min_width_s ({self.min_width_s:g}) is above max_width_s ({self.max_width_s:g}); "
                "raise max_width_s"
            )
        return self


class ConditioningOptions(Options):
    """The `[conditioning]` table: how voltages are prepared for every method."""

    excise: bool = True
    """Whether to flag RFI."""
    channels: int | None = Field(None, ge=1, le=1 << 20)
    """The number of channels, which is the recording's own times a power of two. Derived by default."""


AnyOptions = TypeVar("AnyOptions", bound=Options)


def validate(model: type[AnyOptions], table: Any, name: str) -> AnyOptions:
    """Check the deployment's table called `name` against `model`, or raise an InputError."""
    if not isinstance(table, dict):
        raise InputError(f"{name} must be a table: write it as [{name}] with keys below.")
    try:
        return model.model_validate(table)
    except ValidationError as error:
        faults = error.errors()
    # A misspelt key also shows as a missing one; the misspelling is the cause.
    causes = [fault for fault in faults if fault["type"] == "extra_forbidden"] or faults
    raise InputError("\n".join(_explain(model, name, fault) for fault in causes[:5]))


def _explain(model: type[Options], table: str, fault: Any) -> str:
    path = [str(part) for part in fault["loc"]]
    key = ".".join([table, *path])
    if fault["type"] == "extra_forbidden":
        return f"{key} is not a known key. {suggestion(path[-1], _keys_at(model, path[:-1]))}"
    if fault["type"] == "missing":
        field = model.model_fields.get(path[0]) if len(path) == 1 else None
        return f"{key} is missing. Add it. {field.description if field and field.description else ''}".strip()
    reason = fault["msg"].removeprefix("Value error, ").replace("Input should", "it must").rstrip(".")
    reason = reason.replace("a valid tuple", "a list in square brackets")
    return f"{key} = {fault['input']!r:.60}: {reason}." if path else f"[{table}]: {reason}."


def _keys_at(model: type[Options], path: list[str]) -> list[str]:
    """The keys of the nested table at `path`."""
    for part in path:
        if field := model.model_fields.get(part):
            kinds = (field.annotation, *getattr(field.annotation, "__args__", ()))
            model = next((k for k in kinds if isinstance(k, type) and issubclass(k, Options)), model)
    return list(model.model_fields)
