"""The keys of `[methods.NAME]` that several methods have."""

from pydantic import Field

from chirpline.core.options import Options


class TreeOptions(Options):
    dump_s: float | None = Field(None, gt=0)
    """Longest time between dumps, which is also the step in time and in the sweep. Derived by default."""


class ImagingTreeOptions(TreeOptions):
    pixel_oversampling: float | None = Field(None, ge=0.5, le=8)
    """Pixels across the field, as a multiple of the number that `search.snr_loss` asks for."""


class ChirpOptions(ImagingTreeOptions):
    dump_s: float | None = Field(None, gt=0)
    """Longest time between dumps. Derived by default."""
    dm_step: float | None = Field(None, ge=1e-4, le=1)
    """The paper's epsilon: each DM trial is this share above the last. Derived by default."""
    time_oversampling: float | None = Field(None, ge=1, le=256)
    """The paper's kappa_t: trial arrival times in the time that a pulse spends in one sub-band."""
    support: int | None = Field(None, ge=0, le=100)
    """The paper's F, for its figures in `plan`. Our sums are not truncated, so it changes no search."""
