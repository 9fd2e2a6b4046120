"""Carries the source's mask through the delays and the channeliser."""

import numpy as np

from chirpline import Block
from chirpline_plugins.conditioning.cells import Cells


def spectrum_shares(block: Block, cells: Cells) -> np.ndarray:
    """Each spectrum's valid share, broadcastable to (antenna, time, channel, polarisation)."""
    valid, split = _delayed_mask(block, cells), cells.split
    if valid.shape[1] > 1:
        valid = valid.reshape(len(valid), -1, split, *valid.shape[2:]).mean(axis=2, dtype=np.float32)
    return (np.repeat(valid, split, axis=2) if valid.shape[2] > 1 else valid).astype(np.float32)


def pair_weights(used: np.ndarray, alive: np.ndarray) -> np.ndarray:
    """(setting, channel) from the inputs that are used (setting, antenna, channel, polarisation)."""
    inputs, antennas = used.sum(axis=1), alive.sum(axis=1, keepdims=True)
    pairs = (inputs * (inputs - 1)).mean(axis=-1)
    return (pairs / np.maximum(antennas * (antennas - 1), 1)).astype(np.float32)


def _delayed_mask(block: Block, cells: Cells) -> np.ndarray:
    own, beside = block.valid[..., 0], block.extras["margins_valid"][..., 0]
    if own.all() and beside.all():
        return np.ones((1, 1, 1, 1), bool)
    antennas, _, reach = beside.shape[:3]
    inner = np.broadcast_shapes(own.shape[2:], beside.shape[3:], cells.shifts(block.first_sample).shape[1:])
    padded = np.empty((antennas, block.samples + 2 * reach, *inner), bool)
    padded[:, :reach], padded[:, reach:-reach], padded[:, -reach:] = beside[:, 0], own, beside[:, 1]
    valid = np.empty((antennas, block.samples, *inner), bool)
    for start in range(0, block.samples, cells.samples):
        shifts = np.broadcast_to(cells.shifts(block.first_sample + start), (antennas, inner[1]))
        for (antenna, polarisation), first in np.ndenumerate(start + reach - shifts):
            piece = padded[antenna, first : first + cells.samples, :, polarisation]
            valid[antenna, start : start + cells.samples, :, polarisation] = piece
    return valid
