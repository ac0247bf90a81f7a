"""Population matrices, which should agree to every printed digit."""

from pathlib import Path
from typing import Any

import pandas as pd

import bayeshet as bh
from bayeshet.study import runner
from bayeshet.study.model_file import shipped
from outside.rows import Against, Rows


def _summaries(popbio: Against, m: Any, theirs: str) -> Rows:
    *others, damping = theirs.split()
    ours = m.growth_rate, m.net_reproductive_rate, m.generation_time
    yield from popbio.each("growth rate; R0; generation time", ours, " ".join(others), 0)
    yield popbio.row("damping ratio", m.damping_ratio, damping, None)
    rounded = round(m.growth_rate, 5) / round(m.growth_rate / m.damping_ratio, 5)
    yield popbio.row("the same, of rounded moduli", rounded, damping, 0)


def matrices(data: Path) -> Rows:
    m = bh.MatrixModel(pd.read_csv(data / "killer_whale_matrix.csv"))
    popbio = Against("killer whale", "popbio 2.8")
    yield from _summaries(popbio, m, "1.025441 2.013144 27.85079 1.045940")
    names = "; ".join(f"stable share of stage {k}" for k in (1, 2, 3, 4))
    yield from popbio.each(names, m.stable_stages, "0.036972 0.316071 0.322910 0.324047", 0)
    stasis = m.elasticities.loc["mature", "mature"]
    yield popbio.row("elasticity of adult stasis", stasis, "0.538563", 0)

    for point, theirs in (
        ((0.5, 0.5, 0.3, 0), "1.004015 1.018519 4.579588 1.434300"),
        ((0.5, 0.5, 0.3, 0.9), "1.085995 1.409740 4.162669 1.217287"),
        ((0.7, 0.3, 0.2, -0.5), "1.020836 1.114282 5.247216 1.529692"),
        ((0.5, 0.1, 0.05, 1), "0.868941 0.434783 5.929034 1.111816"),
    ):
        popbio = Against(f"phenotypes {point}", "popbio 2.8")
        yield from _summaries(popbio, bh.phenotype_model(*point), theirs)

    cycle = runner.prepare(shipped()["penguin_projection"], None).cycle
    for chicks, growth in ((0.739, "0.80901"), (0.78, "0.81174")):
        rates = {"adult_survival": 0.743, "juvenile_survival": 0.194, "chick_survival": chicks}
        direct = Against(f"penguins, chick survival {chicks}", "direct")
        yield direct.row("growth rate", cycle.matrix(rates).growth_rate, growth, 0)
