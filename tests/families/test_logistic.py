import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayeshet as bh


@pytest.mark.parametrize("heterogeneity", [bh.Independent(on="bred"), bh.Wishart()])
def test_many_individuals_in_parts_equal_all_at_once(heterogeneity):
    table = bh.examples.kittiwakes(birds=2500, years=5).sample(frac=1, random_state=0)
    formulas = [f"{rate} ~ age + (1 | year)" for rate in ("survived", "bred", "fledged")]
    engine = bh.VitalRates(table, formulas, individual="bird", heterogeneity=heterogeneity)._engine
    whole = engine.at_level(engine.level)
    whole._parts = []
    assert len(engine._parts) == 3
    theta = engine.starts(2, np.random.default_rng(0))[1]
    assert_allclose(*(np.hstack(e.log_likelihood(theta)) for e in (engine, whole)), atol=1e-8)
    assert_allclose(engine.pointwise(theta), whole.pointwise(theta))
