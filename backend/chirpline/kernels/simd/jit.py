"""How the kernels are compiled, and cached on disk."""

import hashlib
from functools import partial
from pathlib import Path
from typing import Any

from numba import njit

_SOURCES = sorted(Path(__file__).parents[1].rglob("[!.]*.py"))  # an editor's lock files begin with a dot
_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:12]
_NOT_FOR_PYTHON = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}

# For what only kernels call. A subroutine cannot allocate, and so need not count references to its arrays.
inlined = njit(forceinline=True, **_NOT_FOR_PYTHON)
subroutine = njit(_nrt=False, **_NOT_FOR_PYTHON)


def kernel(function: Any = None, **options: Any) -> Any:
    """Compile a function that Python calls, as `@kernel` or `@kernel(numba's options)`.

    numba notices an edit only to the function's own file. But it names the cache after the function, so a
    digest of all of `kernels/` in that name makes an edit to any file there count.
    """
    if function is None:
        return partial(kernel, **options)
    function.__qualname__ += f"_{_DIGEST}"
    return njit(cache=True, nogil=True, error_model="numpy", **options)(function)
