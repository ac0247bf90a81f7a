"""Models and direct calculations that the capture-recapture tests share."""

import itertools

import numpy as np

import bayeshet as bh

KINDS = [
    None,
    bh.Classes(2, on="p"),
    bh.Classes(3, on="phi"),
    bh.Classes(2),
    bh.Independent(on="p"),
    bh.Independent(),
    bh.LKJ(),
    bh.Wishart(4),
    bh.ChenDunson(inclusion=1),
]
INTERVALS, RAIN = [1.0, 0.5, 2.0, 2.0], [0.3, -1.0, 0.8, 0.1, -0.4]


def texts(seen):
    return [row.tobytes().decode() for row in np.asarray(seen, np.uint8) + 48]


def anywhere(model, seed=0):
    return np.random.default_rng(seed).normal(0, 0.5, model._engine.layout.size)


def by_record(model, theta):
    engine = model._engine.at_level(8)
    return engine.pointwise(theta)[engine.units.of_record]


def over_paths(ch, released, phi, p):
    """Sum over every sequence of alive and dead; phi(t) and p(t) count occasions from 0."""
    first, total = ch.index("1"), 0.0
    end = len(ch) - 1 if released else ch.rindex("1")
    for path in itertools.product((0, 1), repeat=end - first):
        chance = 1.0
        for t, (before, now) in enumerate(itertools.pairwise((1, *path)), first + 1):
            survival = before * phi(t - 1) ** INTERVALS[t - 1]
            chance *= survival if now else 1 - survival
            if ch[t] != ".":
                chance *= now * p(t) if ch[t] == "1" else 1 - now * p(t)
        total += chance
    return total


def rich(table, heterogeneity=None, extra=""):
    return bh.Recapture(
        table,
        "~ x + Age + mass + rain" + extra,
        "~ Time + Cohort + mass + rain",
        heterogeneity=heterogeneity,
        intervals=INTERVALS,
        occasions={"rain": RAIN},
        fixed={"p": {3: 0}, "phi": {2: 0.9}},
    )
