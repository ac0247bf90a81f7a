"""The compilation settings that all kernels share.

Numba's disk cache notices a change only in a kernel's own file. So a kernel calls only kernels
from the same file, unless a test guards the pair.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

type Array = np.ndarray

# Reordering lets sums vectorise. NaN and infinity keep their meaning: samplers rely on them.
_FLAGS = {"reassoc", "contract", "arcp", "nsz"}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, cache on disk, and release the GIL so that chains run in parallel."""
    return numba.njit(cache=True, nogil=True, fastmath=_FLAGS, error_model="numpy")(function)


def small_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `kernel`, for work so short that handing the GIL over would cost more than it saves."""
    return numba.njit(cache=True, fastmath=_FLAGS, error_model="numpy")(function)
