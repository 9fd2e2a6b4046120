"""Tied-array beams, detected and integrated."""

import numpy as np

__all__ = ["beam_power", "prepare"]


def prepare(weights: np.ndarray) -> np.ndarray:
    return weights


def beam_power(voltages: np.ndarray, weights: np.ndarray, samples_per_dump: int, out: np.ndarray) -> None:
    dumps, beams, channels = out.shape
    for channel in range(channels):
        v = voltages[:, : dumps * samples_per_dump, channel].astype(np.float32).reshape(len(voltages), -1)
        power = ((v.view(np.complex64).T @ weights[channel]).view(np.float32) ** 2).reshape(
            dumps, -1, beams, 2
        )
        incoherent = (v * v).reshape(len(v), dumps, -1).sum(axis=(0, 2))
        out[:, :, channel] = power.sum(axis=(1, 3)) - incoherent[:, None]
