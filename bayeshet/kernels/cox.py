"""Cox's partial likelihood, in time linear in the rows.

The distinct death times of all strata lie on one axis. spans [row] holds (enter, leave, died): a
row is at risk at times enter <= t < leave, and dies at leave - 1. opens [time] marks the first
time of each stratum.
"""

import math

import numpy as np

from bayeshet.kernels.jit import Array, kernel


@kernel
def risk_sums(values: Array, spans: Array, opens: Array) -> tuple[Array, Array]:
    """Sums of values [row] over those at risk, and over those dying, at each time."""
    change, dying = np.zeros(opens.size), np.zeros(opens.size)
    for row in range(values.size):
        enter, leave = spans[row, 0], spans[row, 1]
        if enter < leave:
            change[leave - 1] += values[row]
            # Summing backwards, a row present from the start never has to be subtracted.
            if not opens[enter]:
                change[enter - 1] -= values[row]
            dying[leave - 1] += values[row] * spans[row, 2]
    for t in range(opens.size - 2, -1, -1):
        if not opens[t + 1]:
            change[t] += change[t + 1]
    return change, dying


@kernel
def over_spans(steps: Array, spared: Array, spans: Array, opens: Array) -> Array:
    """For each row: the sum of steps [time] while at risk, less `spared` at its death."""
    running, found = steps.copy(), np.zeros(spans.shape[0])
    for t in range(1, opens.size):
        if not opens[t]:
            running[t] += running[t - 1]
    for row in range(found.size):
        enter, leave = spans[row, 0], spans[row, 1]
        if enter < leave:
            before = 0.0 if opens[enter] else running[enter - 1]
            found[row] = running[leave - 1] - before - spared[leave - 1] * spans[row, 2]
    return found


@kernel
def partial(
    eta: Array, weights: Array, deaths: Array, spans: Array, opens: Array, efron: bool
) -> tuple[float, Array, Array, Array]:
    """deaths [time] are weighted counts; Efron's method needs unit weights.

    Returns the log likelihood, each row's risk and expected deaths, and terms [5, time]: sums
    over tied deaths of 1 / D, f / D, 1 / D^2, f / D^2 and f^2 / D^2, where D is the risk
    remaining once a fraction f of them have died. Risks are scaled so that the largest is 1.
    """
    top, value, risk = -np.inf, 0.0, np.empty(eta.size)
    for row in range(eta.size):
        top = max(top, eta[row])
    for row in range(eta.size):
        risk[row] = weights[row] * math.exp(max(eta[row] - top, -300.0))
        value += weights[row] * spans[row, 2] * (eta[row] - top)
    at_risk, dying = risk_sums(risk, spans, opens)
    terms = np.zeros((5, opens.size))
    for t in range(opens.size):
        ties = int(deaths[t]) if efron else int(deaths[t] > 0.0)
        for k in range(ties):
            fraction, count = k / ties, deaths[t] / ties
            inverse = 1.0 / (max(at_risk[t], dying[t]) - fraction * dying[t])
            value += count * math.log(inverse)
            terms[0, t] += count * inverse
            terms[1, t] += count * inverse * fraction
            terms[2, t] += count * inverse * inverse
            terms[3, t] += count * inverse * inverse * fraction
            terms[4, t] += count * (inverse * fraction) ** 2
    return value, risk, risk * over_spans(terms[0], terms[1], spans, opens), terms


@kernel
def curvature(
    vector: Array, risk: Array, expected: Array, terms: Array, spans: Array, opens: Array
) -> Array:
    """Minus the Hessian in eta, times vector [row]."""
    at_risk, dying = risk_sums(risk * vector, spans, opens)
    steps, spared = terms[2] * at_risk - terms[3] * dying, terms[3] * at_risk - terms[4] * dying
    return expected * vector - risk * over_spans(steps, spared, spans, opens)
