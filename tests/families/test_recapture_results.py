"""What a user does with a capture-recapture fit. The data are simulated."""

import numpy as np
import pandas as pd
import pytest

import bayeshet as bh

pytestmark = pytest.mark.filterwarnings("ignore:Confounded")


@pytest.fixture(scope="module")
def dippers():
    return bh.examples.dippers(animals=1500)


def test_arviz_takes_animals_first_seen_on_the_last_occasion():
    import arviz

    table = bh.examples.dippers()
    assert (table["ch"] == "0000001").any()
    fit = bh.Recapture(table).sample(seed=1, progress=False)
    found = arviz.loo(fit.idata, pointwise=True)
    assert -2 * found.elpd == pytest.approx(fit.criteria()["LOO"], abs=0.05)
    assert found.pareto_k.max() < 0.7


def test_a_confounded_detection_gives_no_abundance(dippers):
    fit = bh.Recapture(dippers, "~ time", "~ time").maximize()
    with pytest.warns(bh.EstimationWarning, match="occasion 7 is unknown"):
        table = fit.abundance()
    assert np.isnan(table["estimate"]).tolist() == [False] * 5 + [True]


def test_known_fates_are_noticed():
    with pytest.warns(bh.DataWarning, match="use KnownFate"):
        bh.Recapture(bh.examples.fawns())


def test_a_report_has_the_rates_and_says_which_model_it_shows(dippers, tmp_path):
    fits = {phi: bh.Recapture(dippers, phi).maximize() for phi in ("~ 1", "~ time + group")}
    ranking = bh.compare(fits)
    path = bh.write_report(fits[ranking.index[1]], tmp_path / "r.html", comparison=ranking)
    assert "ranks 2 of 2 by AICc" in path.read_text()
    assert ">Rates</h2>" in path.read_text()
    assert "weight" in repr(ranking).split("Ranked")[0]
    bh.write_report(fits["~ 1"], path)
    path.write_text("my notes")
    with pytest.raises(bh.StorageError, match="not one of our reports"):
        bh.write_report(fits["~ 1"], path)
    assert path.read_text() == "my notes"


def test_cohort_as_a_number_sets_the_age(dippers):
    fit = bh.Recapture(dippers, "~ Cohort + Age").maximize()
    found = [
        fit.predict({**given, "time": 4}, rate="phi") for given in ({"Cohort": 3}, {"cohort": 4})
    ]
    assert found[0]["Age"].item() == 0
    assert found[0]["estimate"].item() == found[1]["estimate"].item()


def test_classes_that_differ_only_in_the_second_rate_stay_apart():
    rng = np.random.default_rng(0)
    alive = np.cumprod(rng.random((600, 9)) < 0.85, axis=1)
    seen = alive * (rng.random((600, 9)) < np.where(np.arange(600) < 180, 0.9, 0.25)[:, None])
    table = pd.DataFrame({"ch": ["1" + "".join(map(str, row)) for row in seen]})
    fit = bh.Recapture(table, heterogeneity=bh.Classes(2)).sample(seed=1, progress=False)
    rows = fit.summary().loc[["p[class 1]", "p[class 2]"]].sort_values("estimate")
    assert (rows["sd"] < 0.4).all()
    assert (abs(rows["estimate"] - np.log([1 / 3, 9])) < 3 * rows["sd"]).all()
