"""The calibration command: its statistics, its simulators, and that it can fail."""

import importlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayeshet as bh
from bayeshet.inference import maximum


@pytest.fixture(scope="module")
def calibrate():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parents[1] / "validation")
        yield importlib.import_module("calibrate")


def summaries(*parts):
    rows = [(z.mean(), stats.sem(z), len(z)) for z in parts]
    return pd.DataFrame(rows, columns=["value", "mcse", "n"])


@pytest.mark.parametrize("wrong", [False, True])
def test_a_wrong_likelihood_is_caught_and_the_right_one_is_not(calibrate, wrong, capsys):
    options = "ranks --family LinearMixed --kind none --replicates 40 --workers 1".split()
    assert calibrate.main(options + ["--wrong"] * wrong) == wrong
    assert ("0 of 4 rows rejected" in capsys.readouterr().out) != wrong


def test_ranks_are_uniform_despite_ties(calibrate):
    rng = np.random.default_rng(1)
    values = rng.normal(size=(5, 4000)) * (rng.random((5, 4000)) < 0.5)
    assert stats.kstest(calibrate.uniform_ranks(values, rng), "uniform").pvalue > 1e-3


def test_pooled_p_values_are_uniform_and_notice_bias_and_width(calibrate):
    rng = np.random.default_rng(1)
    p = [calibrate.uniformity(summaries(*np.split(rng.normal(size=9), [3]))) for _ in range(400)]
    assert stats.kstest(p, "uniform").pvalue > 1e-3
    z = rng.normal(size=300)
    assert calibrate.uniformity(summaries(z[:50], z[50:])) == pytest.approx(
        calibrate.uniformity(summaries(z))
    )
    for changed in (z + 0.5, z * 1.4, z / 1.4):
        assert calibrate.uniformity(summaries(changed)) < 1e-3


def test_no_prior_depends_on_the_data(calibrate):
    rng = np.random.default_rng(1)
    for case in calibrate.cases("ranks"):
        template = calibrate.designs.template(*case, *calibrate.SMALL)
        model = calibrate._draw(template, rng)[1]
        assert model._engine.parameters.describe() == template._engine.parameters.describe()


def test_lifespans_and_previous_states_are_regenerated(calibrate):
    template = calibrate.designs.template("VitalRates", "LKJ", *calibrate.SMALL)
    table = calibrate._draw(template, np.random.default_rng(1))[1]._records
    lives = table.groupby("id")
    assert lives.size().nunique() > 1 and (lives["survived"].shift(fill_value=1) == 1).all()
    assert (table["previous"] == lives["bred"].shift(fill_value=0)).all()


@pytest.mark.parametrize("inclusion", [0.3, 1])
def test_the_prior_simulator_draws_the_switches(inclusion):
    kind = bh.ChenDunson(scale_sd=0.5, inclusion=inclusion)
    mixing = bh.Recapture(pd.DataFrame({"ch": ["110", "011"]}), heterogeneity=kind)._engine.mixing
    rng = np.random.default_rng(1)
    x = np.array([mixing.draw_prior(np.zeros(3), rng) for _ in range(2000)])
    found = {name: values for name, _, _, values, _ in mixing.variables(x)}
    sd = found["sd_individual"]
    on = sd > 0
    for count in on.sum(axis=0):
        assert stats.binomtest(count, len(x), inclusion).pvalue > 1e-3
    assert ((found["correlation"][:, 0] != 0) == on.all(axis=1)).all()
    if inclusion < 1:
        # Alone, the second rate has no loading to widen it.
        alone = sd[on[:, 1] & ~on[:, 0], 1]
        assert stats.kstest(alone, stats.halfnorm(scale=0.5).cdf).pvalue > 1e-3


def test_year_effects_whose_likelihood_is_not_concave_at_the_start(calibrate):
    """The coverage check met these data; their first guess at the years' SD used to run away."""
    case = "NestSurvival", "years"
    model = calibrate._candidate(*case, calibrate._data(3173339622, *case))
    fit = model.maximize(progress=False)
    truth = calibrate.designs.fixed_truth(model)
    from_truth = maximum.maximize(model._engine, [truth], False)[1]
    assert not fit.warnings
    assert fit._estimates.log_likelihood == pytest.approx(from_truth.log_likelihood, abs=0.005)


def test_coverage_resumes_from_its_folder(calibrate, tmp_path, capsys):
    options = "coverage --family Cox --kind none --replicates 20 --workers 1 --out".split()
    assert calibrate.main([*options, str(tmp_path)]) == 0
    first, (lost, kept) = capsys.readouterr().out, sorted(tmp_path.rglob("*.npz"))
    written = kept.stat().st_mtime_ns
    lost.unlink()
    calibrate.main([*options, str(tmp_path)])
    assert capsys.readouterr().out == first and "log_hazard[x]" in first
    assert lost.exists() and kept.stat().st_mtime_ns == written


@pytest.mark.parametrize(
    "options", ["ranks --family Cox", "coverage --wrong", "ranks --replicates 1"]
)
def test_bad_arguments(calibrate, options):
    with pytest.raises(SystemExit, match="2"):
        calibrate.main(options.split())
