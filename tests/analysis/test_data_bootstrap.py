"""The data bootstrap: known answers, and reweighting against rebuilding."""

import itertools

import loky
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayeshet as bh
from bayeshet.analysis.data_bootstrap import _Candidate
from bayeshet.analysis.resampling import Resampler
from bayeshet.errors import BayeshetError, EstimationWarning, ModelError

pytestmark = pytest.mark.filterwarnings("ignore::bayeshet.errors.BayeshetWarning")
QUIET = {"seed": 1, "workers": 1, "progress": False}


def four_litters():
    """The sizes and deaths of section G.3 of the MARK book."""
    table = {
        "ch": ["11", "10", "11", "10", "11", "10"],
        "freq": [1, 2, 2, 2, 1, 3],
        "litter": [1, 1, 2, 2, 3, 4],
    }
    return bh.KnownFate(pd.DataFrame(table))


def candidate(model, block, repeats=1, **options):
    resampler = Resampler([model], block, "auto", repeats)
    request = (model._default_rows(), "average", options)
    return _Candidate(model.maximize(progress=False), resampler, request), resampler


def test_four_litters_by_listing_every_resample():
    refits, _ = candidate(four_litters(), "litter")
    assert refits.by_weights
    draws = [np.bincount(p, minlength=4) * 1.0 for p in itertools.product(range(4), repeat=4)]
    s = np.array([refits.refit(drawn).values[0, -1] for drawn in draws])
    estimate, se = refits.refit(np.ones(4)).values[:, -1]
    assert_allclose([estimate, s.mean(), s.std()], [7 / 11, 0.62675, 0.13806], atol=1e-5)
    assert_allclose(s.var() / se**2, 0.906, atol=5e-4)


def test_four_litters_by_resampling(tmp_path):
    with pytest.warns(EstimationWarning, match="hit a boundary"):
        found = bh.bootstrap(four_litters(), "litter", replicates=3000, **QUIET)
    row, s = found.summary().loc["derived"], found.replicates["derived"]
    assert abs(row["mean"] - 0.62675) < 4 * row["mcse"]
    assert abs(found.c_hat - 0.906) < 4 * found.c_hat_mcse < 0.15
    assert_allclose(
        row[["sd", "mcse", "c_hat", "lower", "upper"]].astype(float),
        [s.std(), s.std() / 3000**0.5, s.var() / row["se"] ** 2, *s.quantile([0.025, 0.975])],
    )
    # Only litter 3 four times, or litter 4 four times, gives a rate of 0 or 1.
    edge, status = ((s < 1e-4) | (s > 1 - 1e-4)).sum(), found.status.loc["model"]
    assert edge > 0 and status.tolist() == [3000 - edge, edge, 0, 0]
    assert found.summary()["used"].tolist() == [3000 - edge, 3000]
    found.replicates.to_csv(tmp_path / "replicates.csv")
    assert {"S[Intercept]", "se(derived)", "status"} < set(pd.read_csv(tmp_path / "replicates.csv"))


@pytest.fixture(scope="module")
def single():
    """Simulated fawns whose fates are independent."""
    return bh.examples.fawns(litters=900, shared_fate=0)


def test_c_hat_is_one_for_independent_fates_and_two_for_identical_twins(single):
    def c_hat(table, **options):
        model = bh.KnownFate(table, "~ treatment + Age", block=26)
        return bh.bootstrap(model, "litter", replicates=800, times=182, **QUIET, **options)

    # Monte Carlo error is about 0.04 c, and the data's own noise about 0.03 c.
    assert abs(c_hat(single).c_hat - 1) < 0.15
    own = single.assign(litter=np.arange(len(single)))
    twins = c_hat(pd.concat([own, own], ignore_index=True))
    assert abs(twins.c_hat - 2) < 0.3
    repeated = c_hat(own, overdispersion=2)
    pd.testing.assert_frame_equal(repeated.summary(), twins.summary(), rtol=1e-4)


def test_individuals_are_drawn_in_proportion_to_their_counts():
    model = bh.KnownFate(pd.DataFrame({"ch": ["10", "11"], "freq": [150, 50]}))
    found = bh.bootstrap(model, replicates=1500, **QUIET)
    assert abs(found.c_hat - 1) < 4 * found.c_hat_mcse < 0.2
    survivors = found.replicates["derived"] * 200
    assert_allclose(survivors, survivors.round(), atol=1e-3)


def in_blocks(table, size=3):
    return table.assign(family=np.arange(len(table)) // size)


def chicks(formula, **options):
    return bh.SurvivalTime(bh.examples.penguin_chicks(nests=200), formula, **options)


def condition(formula):
    return bh.LinearMixed(in_blocks(bh.examples.penguin_condition(chicks=400)), formula)


def birds(**options):
    table = bh.examples.kittiwakes(birds=150, years=10)
    return bh.VitalRates(table, ["survived ~ age", "bred ~ 1"], individual="bird", **options)


def fawns(formula, shared_fate=0.3):
    return bh.KnownFate(bh.examples.fawns(shared_fate=shared_fate), formula, block=26)


def counted_dippers():
    table = bh.examples.dippers().groupby(["ch", "group"], as_index=False)["freq"].sum()
    return bh.Recapture(table, "~ group", "~ Time")


NEST, DAYS = ["year", "island", "nest"], {"times": 50}
CASES = {
    "known fate": (lambda: fawns("~ year + scale(weight) + poly(Age, 2)"), "litter", DAYS),
    "litter effect": (lambda: fawns("~ weight + (1 | litter)", 1), "litter", DAYS),
    "nests": (lambda: bh.NestSurvival(in_blocks(bh.examples.nests()), "~ Time"), "family", DAYS),
    "linear": (lambda: condition("condition ~ island + sardine"), "family", {}),
    "mixed": (lambda: condition("condition ~ closed + (1 | year:month)"), ["year", "month"], {}),
    "weibull": (lambda: chicks("Surv(days, died) ~ closed", baseline="weibull"), NEST, DAYS),
    "frailty": (lambda: chicks("Surv(days, died) ~ closed + (1 | year:island:nest)"), None, DAYS),
    "vital rates": (birds, "bird", {}),
    "vital effects": (lambda: birds(heterogeneity=bh.Independent(on="bred")), None, {}),
    "recapture": (lambda: bh.Recapture(in_blocks(bh.examples.dippers()), "~ Time"), "family", {}),
    "counted": (counted_dippers, None, {}),
}


@pytest.mark.parametrize("case", CASES)
def test_reweighting_equals_rebuilding(case):
    build, block, options = CASES[case]
    model = build()
    refits, resampler = candidate(model, block, **options)
    drawn = resampler.draw(np.random.default_rng(1))
    ours = refits.refit(drawn)
    table = resampler.table(model, drawn, resampler.renamed_columns(model))
    fit = model._rebuilt(table, keep=True).maximize(progress=False)
    theirs = pd.concat([fit.summary(), fit.predict(model._default_rows(), **options)])
    assert ours.status == "ok"
    assert_allclose((ours.values[0] - theirs["estimate"]) / theirs["sd"], 0, atol=0.01)
    assert_allclose(ours.values[1], theirs["sd"], rtol=0.01)
    assert_allclose(ours.aicc, fit.criteria()["AICc"], rtol=0, atol=0.01)
    assert refits.by_weights
    if refits.by_weights:
        weighted = model._engine.reweighted(resampler.weights(drawn))
        assert_allclose(weighted.sample_size, fit.criteria()["n"])


def test_a_block_drawn_twice_is_two_levels_and_a_crossed_effect_keeps_its_own():
    table = bh.examples.fawns(litters=60, shared_fate=1)
    model = bh.KnownFate(table, "~ 1 + (1 | litter) + (1 | year)")
    resampler = Resampler([model], "litter", "auto", 1)
    assert not resampler.can_reweight(model._engine)
    drawn = resampler.draw(np.random.default_rng(0))
    again = resampler.table(model, drawn, resampler.renamed_columns(model))
    assert drawn.max() > 1
    assert (again["litter"].nunique(), again["year"].nunique()) == (60, 3)
    found = bh.bootstrap(model, "litter", replicates=3, **QUIET)
    assert found.status.loc["model", "failed"] == 0


def test_an_sd_of_zero_counts_as_an_estimate():
    # Twins are only a little more alike than chance makes them.
    ch = ["10", "10"] * 12 + ["11", "11"] * 12 + ["10", "11"] * 18
    model = bh.KnownFate(pd.DataFrame({"ch": ch, "litter": np.arange(84) // 2}), "~ (1 | litter)")
    found = bh.bootstrap(model, replicates=30, **QUIET)
    assert found.status.loc["model", "boundary"] > 0
    assert found.summary().loc["sd_litter", "used"] == 30


def test_groups_never_mix():
    # Litter numbers repeat across the groups, which have 3 and 5 litters.
    table = pd.DataFrame({"group": [*"aaabbbbb"], "litter": [1, 2, 3, 1, 2, 3, 4, 5]})
    model = bh.KnownFate(table.assign(ch=["10", "11"] * 4))
    resampler, rng = Resampler([model], "litter", "auto", 1), np.random.default_rng(0)
    weights = np.array([resampler.weights(resampler.draw(rng)) for _ in range(50)])
    assert (weights[:, :3].sum(axis=1) == 3).all() and (weights[:, 3:].sum(axis=1) == 5).all()
    assert (weights[:, 0] != weights[:, 3]).any()


def test_candidates_share_each_resample():
    models = {"flat": fawns("~ 1"), "age": fawns("~ Age"), "both": fawns("~ Age + birth_date")}
    found = bh.bootstrap(models, "litter", replicates=60, times=182, **QUIET)
    alone = bh.bootstrap(models["age"], "litter", replicates=60, times=182, **QUIET)
    pd.testing.assert_frame_equal(found.summary("age"), alone.summary())
    scores = found.replicates["AICc"].to_numpy().reshape(3, 60)
    wins = np.bincount(scores.argmin(axis=0), minlength=3)
    assert found.selection()["lowest_AICc"].tolist() == wins.tolist()
    assert wins[0] == 0 and wins[1:].all()


def test_failures_are_counted_with_their_reason(monkeypatch):
    from bayeshet.inference.refit import Refitter

    real, calls = Refitter.reweighted, itertools.count()

    def every_fourth_fails(self, model):
        if next(calls) % 4 == 0:
            raise ModelError("No maximum.")
        return real(self, model)

    monkeypatch.setattr(Refitter, "reweighted", every_fourth_fails)
    with pytest.warns(EstimationWarning, match="5 failed.*No maximum"):
        found = bh.bootstrap(fawns("~ 1"), "litter", replicates=20, **QUIET)
    assert len(found.replicates) == 20 and (found.summary()["used"] == 15).all()
    assert found.selection()["lowest_AICc"].sum() == 15


def test_a_level_that_a_resample_lacks_is_flagged():
    table = pd.DataFrame({"ch": ["10", "11"] * 6, "litter": np.arange(12) // 2})
    model = bh.KnownFate(table.assign(site=np.where(table["litter"] == 5, "b", "a")), "~ site")
    found = bh.bootstrap(model, "litter", replicates=40, **QUIET)
    ok, used = found.status.loc["model", "ok"], found.summary()["used"]
    assert 0 < ok < 40 and used.tolist() == [40, ok, 40, ok]


def test_one_seed_gives_one_result_on_any_number_of_workers():
    model, options = fawns("~ Age"), {"replicates": 450, "seed": 3, "progress": False}
    with loky.ProcessPoolExecutor(2) as pool:
        two = bh.bootstrap(model, "litter", executor=pool, **options)
    one = bh.bootstrap(model, "litter", workers=1, **options)
    pd.testing.assert_frame_equal(one.replicates, two.replicates, check_exact=True)


def test_a_pedigree_is_refused():
    model = four_litters()
    model._engine.layout.related = [True]
    with pytest.raises(ModelError, match="pedigree"):
        bh.bootstrap(model, "litter", **QUIET)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"block": "liter"}, "litter"),
        ({"block": "litter", "group": "litter"}, "two blocks"),
        ({"replicates": 1}, "replicates"),
        ({"overdispersion": 0.5}, "overdispersion"),
        ({"tims": 3}, "times"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(BayeshetError, match=message):
        bh.bootstrap(four_litters(), **options, **QUIET)


def test_blocks_that_span_groups_are_not_split_in_silence(single):
    twins = pd.concat([single.assign(litter=range(len(single)), group=sex) for sex in "fm"])
    with pytest.warns(EstimationWarning, match="several groups"):
        bh.bootstrap(bh.KnownFate(twins), "litter", replicates=5, **QUIET)
    for group in (None, "group"):
        assert not Resampler([bh.KnownFate(twins)], "litter", group, 1).warnings
    whole = Resampler([bh.KnownFate(twins, "~ (1 | litter)")], None, "auto", 1)
    assert len(whole.sizes) == len(single)


def test_a_cox_frailty_is_the_default_block_and_predicts_as_the_fit_does():
    table = bh.examples.penguin_chicks(nests=60)
    fit = bh.Cox(table, "Surv(days, died) ~ (1 | year:island:nest)").maximize(progress=False)
    summary = bh.bootstrap(fit, replicates=3, times=40, **QUIET).summary()
    assert "blocks (year:island:nest)" in summary.attrs["notes"][0]
    assert_allclose(
        summary.loc["derived", ["estimate", "se"]], fit.predict(times=40).iloc[0, :2].tolist()
    )


def test_effects_that_cross_the_blocks_are_named():
    resampler = Resampler([condition("condition ~ (1 | year) + (1 | year:month)")], None, None, 1)
    assert "effects of year cross the blocks" in resampler.warnings[0]
