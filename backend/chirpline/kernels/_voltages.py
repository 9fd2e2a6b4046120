"""Checks and views of the arrays that the voltage kernels reach through bare pointers."""

import numpy as np


def flat_voltages(voltages: np.ndarray) -> tuple[np.ndarray, int]:
    """The bytes from the first sample on, read-only, and the complex samples from one antenna to the next.

    A slice along time is not copied. Every input gets one numba type, so that a kernel compiles once.
    """
    if voltages.dtype != np.int8 or voltages.ndim != 5 or voltages.shape[3:] not in ((1, 2), (2, 2)):
        raise ValueError(
            f"expected int8 (antenna, time, channel, 1 or 2, 2), not {voltages.dtype} {voltages.shape}"
        )
    if not voltages[0].flags.c_contiguous or voltages.strides[0] % 2:
        voltages = np.ascontiguousarray(voltages)
    first = voltages[0].reshape(-1)
    first.flags.writeable = False
    return first, voltages.strides[0] // 2


def check_output(out: np.ndarray, shape: tuple[int, ...], *dtypes: type) -> None:
    if out.shape != shape or out.dtype not in dtypes or not (out.flags.c_contiguous and out.flags.writeable):
        raise ValueError(
            f"out must be writeable, contiguous {np.dtype(dtypes[0])} {shape}, not {out.dtype} {out.shape}"
        )


def check_dumps(dumps: int, samples_per_dump: int, samples: int) -> None:
    if samples_per_dump < 1 or dumps * samples_per_dump > samples:
        raise ValueError(f"{samples} samples do not fill {dumps} dumps of {samples_per_dump}")
