"""Correlates conditioned voltages over dumps of any length, and keeps the polarisations apart."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from chirpline import Block, VoltageStream
from chirpline.kernels.correlate import cross_products
from chirpline_plugins.conditioning.channelise import NOISE_COUNTS


def dumps(
    stream: VoltageStream, blocks: Iterable[Block], spectra: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each dump's mean v_p conj(v_q) over the noise power, and the share of it that had data.

    Both are (baseline, channel, polarisation).
    """
    first, second = np.triu_indices(stream.array.antennas, 1)
    shape = len(first), stream.band.channels, stream.polarisations
    sums, counts, part = (
        np.zeros(shape, np.complex64),
        np.zeros(shape, np.float32),
        np.empty(shape, np.complex64),
    )
    for voltages, valid, live, is_last in _pieces(stream, blocks, spectra):
        # As channels of their own, the polarisations are not summed.
        antennas, samples = voltages.shape[:2]
        cross_products(
            voltages.reshape(antennas, samples, -1, 1, 2), samples, 1, part.reshape(1, len(first), -1)
        )
        sums += part
        roots = np.sqrt(valid, dtype=np.float32).transpose(2, 3, 0, 1)
        together = (roots @ roots.swapaxes(2, 3)).transpose(2, 3, 0, 1)[first, second]
        counts += together * (live[first] & live[second])
        if is_last:
            yield sums / (2 * NOISE_COUNTS**2 * np.maximum(counts, 1)), counts / spectra
            sums[:] = counts[:] = 0


def _pieces(
    stream: VoltageStream, blocks: Iterable[Block], spectra: int
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, bool]]:
    """Voltages within one dump and one cell, their mask in time and in frequency, and if they end a dump."""
    assert stream.samples is not None
    for block in blocks:
        cell = block.samples // len(block.extras.get("pair_weight", [0]))
        valid = np.broadcast_to(block.valid[..., 0], (*block.data.shape[:2], *block.valid.shape[2:4]))
        for start in range(0, min(block.samples, stream.samples - block.first_sample), cell):
            end = min(start + cell, stream.samples - block.first_sample)
            # The mask leaves out what varies in frequency, but a masked input is zero all through a cell.
            live = np.any(block.data[:, start:end].any(axis=1), axis=-1)
            inner = range(start + spectra - (block.first_sample + start) % spectra, end, spectra)
            for low, high in itertools.pairwise([start, *inner, end]):
                reached = block.first_sample + high
                is_last = reached % spectra == 0 or reached == stream.samples
                yield block.data[:, low:high], valid[:, low:high], live, is_last
