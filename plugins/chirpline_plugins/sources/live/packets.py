"""A batch of packets, as a format describes it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike


@dataclass
class Packets:
    """Where the samples of some packets belong. Each place is one number, or an array of one a packet."""

    voltages: np.ndarray
    """int8 (packet, time, channel, polarisation, complex). A transposed view will do."""
    antenna: ArrayLike
    """The row in the antenna table."""
    first_sample: ArrayLike
    """Samples of one channel since the stream's start."""
    channel: ArrayLike = 0
    """The first channel, if a packet holds only some."""
    polarisation: ArrayLike = 0
    """The first polarisation, if a packet holds only one of two."""

    def places(self) -> np.ndarray:
        """int64 (packet, 4): first sample, antenna, channel and polarisation."""
        places = np.empty((len(self.voltages), 4), np.int64)
        for column, values in enumerate((self.first_sample, self.antenna, self.channel, self.polarisation)):
            places[:, column] = values
        return places
