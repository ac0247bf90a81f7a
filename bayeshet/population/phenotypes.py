"""Slow and fast developers in one population (Feichtinger 2017, chapter 1), over a grid."""

from typing import TYPE_CHECKING, Any

import numpy as np

from bayeshet import limits
from bayeshet.errors import ModelError, listing
from bayeshet.population.matrix import Array, MatrixModel

if TYPE_CHECKING:
    import xarray as xr

STAGES = ("slow juvenile", "slow adult", "fast juvenile", "fast adult")
QUANTITIES = ("growth_rate", "net_reproductive_rate", "generation_time", "damping_ratio")
MEANINGS = {
    "S": "juvenile survival",
    "gamma": "mean maturation rate",
    "sigma": "spread in maturation",
    "phi": "parent-offspring correlation",
    "P": "adult survival",
    "F": "young per adult",
}
_RANGES = {
    "S": ("above 0 and at most 1", lambda x: (x > 0) & (x <= 1)),
    "gamma": ("above 0 and below 1", lambda x: (x > 0) & (x < 1)),
    "sigma": ("at least 0 and at most 0.5", lambda x: (x >= 0) & (x <= 0.5)),
    "phi": ("from -1 to 1", lambda x: (x >= -1) & (x <= 1)),
    "P": ("at least 0 and below 1", lambda x: (x >= 0) & (x < 1)),
    "F": ("above 0 and finite", lambda x: (x > 0) & np.isfinite(x)),
}
_DEFAULT_GRID = {
    "S": np.arange(1, 10) / 10,
    "gamma": np.arange(1, 100) / 100,
    "sigma": np.arange(50) / 100,
    "phi": np.arange(-10, 11) / 10,
}
# Small enough for a chunk's working arrays to stay in the processor's cache.
_CHUNK = 16_384


def _numbers(name: str, given: Any) -> Array:
    words, allowed = _RANGES[name]
    try:
        # Rounded, so that a grid from arange has a 0.3 to select and ends at exactly 1.
        values = np.round(np.asarray(given, dtype=float), 12) + 0.0
    except (TypeError, ValueError):
        raise ModelError(f"{name} ({MEANINGS[name]}) must be numbers, not {given!r}.") from None
    if not (good := allowed(values)).all():
        raise ModelError(
            f"{name} ({MEANINGS[name]}) must be {words}, not {listing(values[~good])}."
        )
    return values


def possible(gamma: Array, sigma: Array) -> Array:
    """Where sigma < min(gamma, 1 - gamma). A tie that rounding has broken is still a tie."""
    return sigma < np.minimum(gamma, 1 - gamma) - 1e-13


def checked_grid(
    S: Any = None, gamma: Any = None, sigma: Any = None, phi: Any = None,
    P: Any = 0.7, F: Any = 1.0,
) -> dict[str, Array]:  # fmt: skip
    """The arguments of `growth_phenotypes` as arrays, with the defaults filled in."""
    grid = {}
    for name, given in zip(_DEFAULT_GRID, (S, gamma, sigma, phi), strict=True):
        values = np.atleast_1d(_numbers(name, _DEFAULT_GRID[name] if given is None else given))
        if values.ndim > 1 or not 0 < len(values) == len(np.unique(values)):
            raise ModelError(f"{name} must be a number, or a list of different numbers.")
        grid[name] = values
    if len(QUANTITIES) * np.prod([float(len(v)) for v in grid.values()]) > limits.STORED_VALUES:
        raise ModelError("The grid has too many points to hold in memory. Take larger steps.")
    if not possible(grid["gamma"][:, None], grid["sigma"]).any():
        raise ModelError("No sigma is below min(gamma, 1 - gamma). Give smaller values of sigma.")
    for name, given in (("P", P), ("F", F)):
        grid[name] = _numbers(name, given)
        if grid[name].ndim:
            raise ModelError(f"{name} ({MEANINGS[name]}) must be one number. Run a sweep for each.")
    return grid


def phenotype_model(
    S: Any, gamma: Any, sigma: Any, phi: Any, P: Any = 0.7, F: Any = 1.0
) -> MatrixModel:
    """The four-stage model at a point of `growth_phenotypes`. Arrays broadcast into a stack."""
    given = [_numbers(n, v) for n, v in zip(MEANINGS, (S, gamma, sigma, phi, P, F), strict=True)]
    try:
        S, gamma, sigma, phi, P, F = np.broadcast_arrays(*given)
    except ValueError:
        shapes = listing((values.shape for values in given), 6)
        raise ModelError(f"The shapes {shapes} do not broadcast. Give one shape.") from None
    if not (good := possible(gamma, sigma)).all():
        raise ModelError(
            f"sigma must be below min(gamma, 1 - gamma), but is {sigma[~good][0]:g} at gamma = "
            f"{gamma[~good][0]:g}. Lower it."
        )
    moves, births = np.zeros((2, *S.shape, 4, 4))
    for juvenile, maturing in ((0, gamma - sigma), (2, gamma + sigma)):
        adult = juvenile + 1
        moves[..., juvenile, juvenile] = S * (1 - maturing)
        moves[..., adult, juvenile] = S * maturing
        moves[..., adult, adult] = P
        births[..., juvenile, adult] = F * (1 + phi) / 2
        births[..., 2 - juvenile, adult] = F * (1 - phi) / 2
    return MatrixModel(transitions=moves, fecundity=births, stages=STAGES)


def _largest_modulus(b: Array, c: Array, d: Array) -> tuple[Array, Array]:
    """Among the roots of z^3 + b z^2 + c z + d, by Cardano; and whether they are well apart."""
    shift = b / 3
    p, q = c / 3 - shift * shift, shift * (c / 2 - shift * shift) - d / 2
    gap, width = q * q + p * p * p, np.sqrt(np.abs(p))
    angle = np.arccos(np.clip(q / (width * width * width), -1, 1)) / 3
    three_real = np.maximum(
        2 * width * np.cos(angle) - shift, shift - 2 * width * np.cos(angle + 2 * np.pi / 3)
    )
    u = np.cbrt(q + np.copysign(np.sqrt(np.abs(gap)), q))
    v = -p / u
    pair = np.sqrt(((u + v) / 2 + shift) ** 2 + 0.75 * (u - v) ** 2)
    largest = np.where(gap < 0, three_real, np.maximum(np.abs(u + v - shift), pair))
    return largest, np.abs(gap) > 1e-12 * (largest * largest * largest) ** 2


def _from_polynomial(
    S: Array, gamma: Array, sigma: Array, phi: Array, P: Array, F: Array
) -> tuple[Array, Array]:
    """The `QUANTITIES` without an eigensolver, and where they can be trusted.

    With a = S (1 - maturing), b = S maturing F and q = (1 + phi) / 2, the characteristic
    polynomial is f_slow f_fast - (1 - q)^2 b_slow b_fast, where f = (z - a)(z - P) - q b.
    """
    maturing, own = np.stack([gamma - sigma, gamma + sigma]), (1 + phi) / 2
    stay, young = S * (1 - maturing), S * maturing * F
    total, product = stay + P, stay * P - own * young
    crossing = (1 - own) ** 2 * young[0] * young[1]
    # The better type, breeding true, bounds lambda from above. From there Newton's method
    # cannot overshoot, since no root of a non-negative matrix lies to the right of lambda.
    growth = ((total + np.sqrt((stay - P) ** 2 + 4 * young)) / 2).max(axis=0)
    for _ in range(20):
        f, slopes = (growth - total) * growth + product, 2 * growth - total
        slope = f[0] * slopes[1] + f[1] * slopes[0]
        step = (f[0] * f[1] - crossing) / slope
        growth = growth - step
        if not (np.abs(step) > 1e-11 * growth).any():
            break
    # Dividing out lambda leaves a cubic.
    b = growth - total[0] - total[1]
    c = growth * b + product[0] + product[1] + total[0] * total[1]
    d = growth * c - total[0] * product[1] - total[1] * product[0]
    second, apart = _largest_modulus(b, c, d)
    slow, fast = young / ((1 - stay) * (1 - P))
    spread = np.sqrt((own * (slow - fast)) ** 2 + 4 * (1 - own) ** 2 * slow * fast)
    lifetime, rate = (own * (slow + fast) + spread) / 2, np.log(growth)
    trusted = (
        apart & (np.abs(step) <= 1e-11 * growth) & (np.abs(rate) > 1e-6)
        & (second > 0.05 * growth) & (slope > 1e-6 * growth**3)
    )  # fmt: skip
    return np.stack([growth, lifetime, np.log(lifetime) / rate, growth / second]), trusted


def growth_phenotypes(
    S: Any = None, gamma: Any = None, sigma: Any = None, phi: Any = None,
    P: float = 0.7, F: float = 1.0,
) -> "xr.Dataset":  # fmt: skip
    """Sweep a population of slow and fast developers over every combination of four rates.

    Parameters
    ----------
    S
        Juvenile survival. By default 0.1 to 0.9 in steps of 0.1.
    gamma, sigma
        A surviving juvenile matures with gamma - sigma (slow) or gamma + sigma (fast). By default
        0.01 to 0.99 and 0 to 0.49, in steps of 0.01.
    phi
        A share (1 + phi) / 2 of the young are of the parent's type. By default -1 to 1 in steps
        of 0.1.
    P, F
        Adult survival, and young per adult.

    Returns
    -------
    xarray.Dataset
        growth_rate, net_reproductive_rate, generation_time and damping_ratio over (S, gamma,
        sigma, phi), and age_at_first_reproduction over (S, gamma, sigma, phenotype), all as in
        `MatrixModel`. They are NaN where sigma is not below min(gamma, 1 - gamma).
    """
    import xarray as xr

    grid = checked_grid(S, gamma, sigma, phi, P, F)
    adults = {name: grid.pop(name) for name in ("P", "F")}
    shape = tuple(len(values) for values in grid.values())
    valid = possible(grid["gamma"][:, None], grid["sigma"])
    rows, columns = np.nonzero(valid)
    count = shape[0] * len(rows) * shape[3]
    found = np.full((len(QUANTITIES), *shape), np.nan)
    for first in range(0, count, _CHUNK):
        points = np.arange(first, min(first + _CHUNK, count))
        s, pair, p = np.unravel_index(points, (shape[0], len(rows), shape[3]))
        at = (s, rows[pair], columns[pair], p)
        rates = {name: values[i] for (name, values), i in zip(grid.items(), at, strict=True)}
        with np.errstate(all="ignore"):
            part, trusted = _from_polynomial(**rates, **adults)
        # Near a repeated root or lambda = 1 the formulas lose digits that an eigensolver keeps.
        if not trusted.all():
            model = phenotype_model(**{n: v[~trusted] for n, v in rates.items()}, **adults)
            part[:, ~trusted] = [getattr(model, name) for name in QUANTITIES]
        found[:, *at] = part
    spread = grid["sigma"][:, None] * [-1, 1]
    maturing = np.where(valid[..., None], grid["gamma"][:, None, None] + spread, np.nan)
    # A geometric wait as a juvenile, and then one step until the first young are counted.
    age = 1 + 1 / (1 - grid["S"][:, None, None, None] * (1 - maturing))
    variables = {name: (tuple(grid), v) for name, v in zip(QUANTITIES, found, strict=True)}
    variables["age_at_first_reproduction"] = (("S", "gamma", "sigma", "phenotype"), age)
    coords = {name: (name, values, {"long_name": MEANINGS[name]}) for name, values in grid.items()}
    return xr.Dataset(
        variables,
        {**coords, "phenotype": ["slow", "fast"]},
        {**{name: float(value) for name, value in adults.items()}, "matrices": count},
    )
