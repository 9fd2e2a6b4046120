"""The unit of data that moves between stages."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np


def _read_only(array: np.ndarray) -> np.ndarray:
    view = np.asarray(array).view()
    view.flags.writeable = False
    return view


@dataclass(frozen=True, eq=False)
class Block:
    """A read-only array with named axes, one of them "time", and its place in its stream.

    `valid` has as many axes as `data`, each either full length or 1. It is boolean, or for integrated data
    the share (0 to 1) of the terms of each sum that were present. Data is zero wherever `valid` is, so a sum
    need not look at the mask. A stage may keep a block as long as it likes.
    """

    data: np.ndarray
    axes: tuple[str, ...]
    first_sample: int
    valid: np.ndarray = field(default_factory=lambda: np.array(True))
    extras: Mapping[str, np.ndarray] = field(default_factory=dict)
    """Small arrays that one stage hands to the next beside the data."""

    def __post_init__(self) -> None:
        if len(self.axes) != self.data.ndim or "time" not in self.axes:
            raise ValueError(f"axes {self.axes} must name all {self.data.ndim} axes, one of them 'time'")
        valid = np.asarray(self.valid)
        if valid.ndim == 0:
            valid = valid.reshape((1,) * self.data.ndim)
        if valid.ndim != self.data.ndim or any(
            own not in (1, full) for own, full in zip(valid.shape, self.data.shape, strict=True)
        ):
            raise ValueError(f"a mask of shape {valid.shape} does not fit data of shape {self.data.shape}")
        object.__setattr__(self, "data", _read_only(self.data))
        object.__setattr__(self, "valid", _read_only(valid))
        object.__setattr__(self, "axes", tuple(self.axes))
        object.__setattr__(self, "first_sample", int(self.first_sample))
        object.__setattr__(self, "extras", {name: _read_only(a) for name, a in self.extras.items()})

    @property
    def time_axis(self) -> int:
        return self.axes.index("time")

    @property
    def samples(self) -> int:
        """Length along time."""
        return self.data.shape[self.time_axis]

    @property
    def end_sample(self) -> int:
        """Index of the first sample after this block."""
        return self.first_sample + self.samples

    def valid_share(self) -> np.ndarray:
        """For each sample in time, the share of its data that is valid."""
        others = tuple(axis for axis in range(self.data.ndim) if axis != self.time_axis)
        return np.broadcast_to(self.valid.mean(axis=others, dtype=np.float64), (self.samples,))

    def padded(self, samples: int) -> "Block":
        """This block, lengthened to `samples` with masked zeros."""
        if samples == self.samples:
            return self
        widths = [(0, 0)] * self.data.ndim
        widths[self.time_axis] = (0, samples - self.samples)
        shape = list(self.valid.shape)
        shape[self.time_axis] = self.samples
        valid = np.pad(np.broadcast_to(self.valid, shape), widths)
        return Block(np.pad(self.data, widths), self.axes, self.first_sample, valid, self.extras)
