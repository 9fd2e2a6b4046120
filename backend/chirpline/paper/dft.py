"""The paper's ways to a few bins of a long DFT. A window's phase refers to its own first sample."""

import math

import numpy as np


def sliding_dft(x: np.ndarray, k: int, length: int) -> np.ndarray:
    """Bin k of the window that ends at each sample, with zeros before the first.

    S[n] = (S[n - 1] + x[n] - x[n - N]) exp(2 pi j k / N); the printed recursion turns the other way.
    """
    turn, state = np.exp(2j * np.pi * k / length), 0j
    out = np.empty(len(x), complex)
    for n, sample in enumerate(x):
        out[n] = state = (state + sample - (x[n - length] if n >= length else 0)) * turn
    return out


def partial_dfts(x: np.ndarray, k: int, length: int, block: int) -> np.ndarray:
    """V_k[m]: each whole block's part of bin k, with its phase referred to the start of `x`."""
    n = np.arange(len(x) - len(x) % block)
    return (x[n] * np.exp(-2j * np.pi * k * n / length)).reshape(-1, block).sum(axis=1)


def block_sliding_dft(x: np.ndarray, k: int, length: int, block: int) -> np.ndarray:
    """Bin k of the window that ends with each block: a moving sum of the partial DFTs."""
    if length % block:
        raise ValueError(f"a window of {length} samples is no whole number of blocks of {block}")
    parts, span = partial_dfts(x, k, length, block), length // block
    sums = np.cumsum(parts - np.concatenate([np.zeros(span), parts])[: len(parts)])
    # The printed form stops at `sums`, whose phase still refers to the start of the stream.
    starts = (np.arange(len(parts)) + 1) * block - length
    return sums * np.exp(2j * np.pi * k * starts / length)


def bin_pair(x: np.ndarray, k: int) -> tuple[complex, complex]:
    """Bins +k and -k from the four real products that they share."""
    angles = 2 * np.pi * k * np.arange(len(x)) / len(x)
    cosines, sines = np.cos(angles), np.sin(angles)
    ac, ad, bc, bd = x.real @ cosines, x.real @ sines, x.imag @ cosines, x.imag @ sines
    return complex(ac + bd, bc - ad), complex(ac - bd, bc + ad)


def factorised_bank(
    x: np.ndarray, shortest: int, multiples: int, highest_bin: int
) -> tuple[dict[tuple[int, int], np.ndarray], int]:
    """Bins -K to K of windows of d times `shortest` samples, for d from 1 to `multiples`.

    Returns the series by (d, k), one value each `shortest` samples, and how many were taken from the samples.
    Where d and k share a factor D, the bin is a sum of D shorter ones. Those lie d / D steps apart, not the
    printed one step.
    """
    bank: dict[tuple[int, int], np.ndarray] = {}
    direct = 0
    for d in range(1, multiples + 1):
        for k in range(-highest_bin, highest_bin + 1):
            factor = math.gcd(d, k)
            if factor == 1:
                bank[d, k] = block_sliding_dft(x, k, d * shortest, shortest)
                direct += 1
            else:
                part = bank[d // factor, k // factor]
                comb = np.arange(d) % (d // factor) == 0
                bank[d, k] = np.convolve(part, comb)[: len(part)]
    return bank, direct


def factorising_share(multiples: int, highest_bin: int) -> float:
    """The share of a bank's positive bins that are sums of shorter ones. It tends to 1 - 6 / pi^2."""
    return float(np.mean(np.gcd.outer(np.arange(1, multiples + 1), np.arange(1, highest_bin + 1)) > 1))
