"""Assertions that many tests share."""

import numpy as np
from numpy.testing import assert_allclose


def assert_slope(density, point, step=1e-5):
    """`density` returns a value and a gradient; they must agree by central differences."""
    point = np.asarray(point, dtype=float)
    value, gradient = density(point.copy())
    assert np.isfinite(value)
    gradient = np.array(gradient)
    moves = step * np.eye(len(point))
    numeric = [(density(point + h)[0] - density(point - h)[0]) / (2 * step) for h in moves]
    assert_allclose(gradient, numeric, rtol=1e-5, atol=1e-5)


def assert_gradient(engine, theta):
    """A grid moves with the parameters, so its own error is made negligible first."""
    assert_slope(engine.at_level(8).log_likelihood, theta)


def assert_posterior(row, mean, sd):
    """Against another program: the mean to 0.25 posterior SD, and the SD to 15 %."""
    assert abs(row["estimate"] - mean) <= 0.25 * sd, f"mean {row['estimate']:.5g}, not {mean}"
    assert abs(row["sd"] / sd - 1) <= 0.15, f"SD {row['sd']:.5g}, not {sd}"


def assert_same_posterior(summary_a, summary_b):
    """Means and SDs agree to four Monte Carlo standard errors of their difference."""
    assert list(summary_a.index) == list(summary_b.index)
    both = (summary_a, summary_b)
    errors = {
        "estimate": sum(s["sd"] ** 2 / s["ess_bulk"] for s in both) ** 0.5,
        # The variance of an SD is sd^2 (kurtosis - 1) / (4 ESS); this allows a kurtosis of 5.
        "sd": sum(s["sd"] ** 2 / s[["ess_bulk", "ess_tail"]].min(axis=1) for s in both) ** 0.5,
    }
    for column, error in errors.items():
        z = (summary_a[column] - summary_b[column]) / error
        assert (z.abs() < 4).all(), f"{column} differs, in Monte Carlo errors:\n{z}"
