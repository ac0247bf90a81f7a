"""Fits saved by each format version must keep opening, with the same results.

The files hold simulated data. Never rewrite them: a new format adds its own.
"""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import bayeshet as bh
from bayeshet.families import FAMILIES

FILES = sorted((Path(__file__).parents[1] / "data" / "released").glob("fit-*.nc"))


def test_there_is_a_file_for_every_family():
    assert {path.stem.split("-")[2] for path in FILES} == set(FAMILIES)


@pytest.mark.filterwarnings("ignore::bayeshet.errors.BayeshetWarning")
@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_a_released_fit_gives_what_it_gave(path):
    fit, expected = bh.load(path), json.loads(path.with_suffix(".json").read_text())
    assert list(fit.summary().index) == expected["rows"]
    assert_allclose(fit.summary().iloc[:, :4], expected["summary"], rtol=1e-6, atol=1e-9)
    assert_allclose(fit.predict().iloc[:, :2], expected["predict"], rtol=1e-6, atol=1e-9)
    # The likelihood at the stored parameters shows that the data and their meaning came back.
    theta = fit._estimates.spread(1)[0].copy()
    assert fit._engine.log_likelihood(theta)[0] == pytest.approx(
        expected["log_likelihood"], abs=0.05
    )
