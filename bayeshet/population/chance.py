"""Random draws for a projection: betas that pair across scenarios, and counts of any size."""

import hashlib
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

type Array = NDArray[np.float64]

# Above this, NumPy's exact samplers lose precision and then overflow, while the error of a
# limiting distribution is far too small to see.
_EXACT = 1e12
_RARE = 1e-6


def stream(seed: int, *purpose: Any) -> np.random.Generator:
    """A generator for one purpose, so that changing one rate leaves the others' draws alone."""
    digest = hashlib.sha256(repr(purpose).encode()).digest()
    return np.random.default_rng([int.from_bytes(digest[:16]), seed])


def _log_gamma(rng: np.random.Generator, shape: Array, size: int) -> Array:
    """Marsaglia and Tsang's method, with each trajectory's proposals fixed in advance."""
    small = shape < 1
    d = shape + small - 1 / 3

    def propose(d: Array, z: Array, u: Array) -> tuple[Array, NDArray[np.intp]]:
        root = 1 + z / np.sqrt(9 * d)
        with np.errstate(invalid="ignore", divide="ignore"):
            log_v = 3 * np.log(root)
            kept = np.log(u) < z * z / 2 + d * (1 - root * root * root + log_v)
        return np.log(d) + log_v, np.flatnonzero(~kept)

    z, u = rng.standard_normal((2, size)), rng.random((3, size))
    found, again = propose(d, z[0], u[0])
    d = np.broadcast_to(d, size)[again]
    found[again], last = propose(d, z[1, again], u[1, again])
    found[again[last]] = np.log(rng.standard_gamma(d[last] + 1 / 3))
    return found + small * np.log1p(-u[2]) / shape if small.any() else found


def beta(rng: np.random.Generator, a: Array, b: Array, size: int) -> Array:
    """Exact beta draws for which a bad year stays a bad year when `a` and `b` change.

    NumPy's own sampler falls out of step at the first rejection that differs between scenarios.
    """
    first, second = rng.spawn(2)
    return expit(_log_gamma(first, a, size) - _log_gamma(second, b, size))


def poisson(rng: np.random.Generator, mean: Array) -> Array:
    """Poisson counts, as floats."""
    if mean.max() <= _EXACT:
        return rng.poisson(mean).astype(float)
    large = mean > _EXACT
    return np.where(
        large, np.rint(rng.normal(mean, np.sqrt(mean))), rng.poisson(np.where(large, 0, mean))
    )


def binomial(rng: np.random.Generator, count: Array, chance: Array) -> Array:
    """Binomial counts, as floats."""
    if count.max() <= _EXACT:
        return rng.binomial(count.astype(np.int64), chance).astype(float)
    large, lesser = count > _EXACT, np.minimum(chance, 1 - chance)
    normal = np.rint(rng.normal(count * lesser, np.sqrt(count * lesser * (1 - lesser))))
    fewer = np.where(lesser < _RARE, poisson(rng, count * lesser), normal)
    exact = rng.binomial(np.where(large, 0, count).astype(np.int64), chance)
    return np.where(large, np.where(chance <= 0.5, fewer, count - fewer), exact)
