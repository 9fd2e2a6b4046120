"""Splits channels of 8-bit voltages into finer ones, and measures their power."""

import numpy as np
import scipy.fft

__all__ = ["channel_power", "channelise", "subband_power"]


def _spectra(voltages: np.ndarray, split: int) -> np.ndarray:
    count = len(voltages) // split
    v = voltages[: count * split].astype(np.float32).view(np.complex64)
    v = v.reshape(count, split, *voltages.shape[1:3])
    v *= np.exp(1j * np.pi * np.arange(split) * (1 - 1 / split)).astype(np.complex64)[:, None, None]
    spectra = scipy.fft.fft(v, axis=1, norm="ortho", overwrite_x=True)
    return spectra.transpose(0, 2, 1, 3).reshape(count, -1, voltages.shape[2])


def channel_power(voltages: np.ndarray, split: int) -> np.ndarray:
    return np.stack([(np.abs(_spectra(v, split)) ** 2).mean(axis=0) for v in voltages])


def channelise(voltages: np.ndarray, split: int, weights: np.ndarray, out: np.ndarray) -> None:
    for v, w, o in zip(voltages, weights, out, strict=True):
        x = np.ascontiguousarray(_spectra(v, split) * w, np.complex64)
        o[:] = np.clip(np.rint(x[..., None].view(np.float32)), -127, 127)


def subband_power(voltages: np.ndarray, samples_per_bin: int, subbands: int) -> np.ndarray:
    bins, width = voltages.shape[1] // samples_per_bin, voltages.shape[2] // subbands
    v = voltages[:, : bins * samples_per_bin, : width * subbands].astype(np.float32)
    return (v * v).reshape(len(v), bins, samples_per_bin, subbands, -1).sum(axis=(2, 4))
