"""Cross products of 8-bit voltages."""

import numpy as np

__all__ = ["cross_products"]


def cross_products(
    voltages: np.ndarray, samples_per_dump: int, channels_per_sum: int, out: np.ndarray
) -> None:
    """Fill out (dump, baseline, channel group) with sums of v_p conj(v_q), p < q."""
    antennas = len(voltages)
    p, q = np.triu_indices(antennas, 1)
    for dump in range(len(out)):
        part = voltages[:, dump * samples_per_dump : (dump + 1) * samples_per_dump]
        v = part.astype(np.float64).view(np.complex128).reshape(antennas, samples_per_dump, out.shape[2], -1)
        v = v.transpose(2, 0, 1, 3).reshape(out.shape[2], antennas, -1)
        out[dump] = (v @ v.conj().transpose(0, 2, 1))[:, p, q].T
