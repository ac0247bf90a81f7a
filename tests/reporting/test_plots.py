import numpy as np
import pandas as pd
import pytest

import bayeshet as bh
from bayeshet.families import prediction
from bayeshet.families.sections import Curves
from bayeshet.reporting import curves, figures
from bayeshet.results import results


def test_effects_show_interacting_factors_together_at_the_predicted_values(maximum):
    figure = bh.plot.effects(maximum)
    assert [axes.get_xlabel() for axes in figure.axes] == ["closed", "mass"]
    for line, name in zip(figure.axes[0].lines, figure.axes[0].get_legend().texts, strict=True):
        rows = maximum.model.conditions(closed=[0, 1], site=name.get_text())
        np.testing.assert_allclose(line.get_ydata(), maximum.predict(rows)["estimate"])
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert figure.canvas.manager is None


def test_effects_of_a_covariate_named_like_a_result(table):
    fit = bh.LinearMixed(table.rename(columns={"mass": "sd"}), "y ~ sd").maximize(progress=False)
    x = bh.plot.effects(fit).axes[0].lines[0].get_xdata()
    np.testing.assert_allclose([x[0], x[-1]], [table["mass"].min(), table["mass"].max()])


def test_capped_panels_keep_the_worst_mixing_and_say_so(short_run, monkeypatch):
    monkeypatch.setattr(figures, "MOST_PANELS", 4)
    figure = bh.plot.traces(short_run)
    worst = short_run.summary()[["ess_bulk", "ess_tail"]].min(axis=1).idxmin()
    titles = [axes.get_title("left").replace("\n", "") for axes in figure.axes]
    assert worst.replace(" ", "") in [title.replace(" ", "") for title in titles]
    assert "Only 4 of 7" in figure.caption


def test_a_density_holds_all_the_mass(short_run):
    x, y = bh.plot.densities(short_run, "y[mass]").axes[0].lines[0].get_data()
    assert np.trapezoid(y, x) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("plot", ["densities", "traces", "autocorrelation"])
def test_chain_plots_need_a_posterior(maximum, plot):
    with pytest.raises(bh.ModelError, match="sample"):
        getattr(bh.plot, plot)(maximum)


@pytest.mark.parametrize("style", ["line", "step", "points"])
def test_curves_tolerate_missing_limits(style):
    table = pd.DataFrame({"t": [2, 1, 0] * 2, "g": list("aaabbb"), "estimate": np.arange(6.0)})
    table = table.assign(lower=np.nan, upper=np.inf, inner_lower=0.0, inner_upper=6.0)
    figure = curves.draw(Curves("$^$", table, "t", "$^$", panels=("g",), style=style))
    assert figure.axes[1].lines[0].get_ydata().tolist() == [5, 4, 3]
    assert figure._repr_png_()


def test_curves_refuse_what_they_cannot_tell_apart(maximum):
    table = maximum.predict()
    with pytest.raises(bh.DataError, match="lines="):
        bh.plot.curves(table, "site")
    with pytest.raises(bh.DataError, match="Did you mean 'site'"):
        bh.plot.curves(table, "sight")
    assert len(bh.plot.curves(table, "site", lines="closed").axes[0].lines) == 2


def test_effects_of_several_rates_that_change_with_time(maximum, monkeypatch):
    def predict(rows):
        table = prediction.expand(prediction.expand(rows, "time", [1, 2, 3]), "rate", ["phi", "p"])
        values = table["time"] + table["mass"] * (table["rate"] == "phi")
        numbers = pd.DataFrame(dict.fromkeys(["estimate", "sd", "lower", "upper"], values))
        return results(pd.concat([numbers, table], axis=1), ["Probability."])

    monkeypatch.setattr(maximum, "predict", predict)
    monkeypatch.setattr(maximum.model, "_clock", ("site", "closed"))
    figure = bh.plot.effects(maximum)
    (axes,) = figure.axes
    x, y = axes.lines[0].get_data()
    np.testing.assert_allclose(y, x + 2)
    assert axes.get_title("left") == "rate = phi" and "middle time" in figure.caption
