import pytest

import bayeshet as bh
from bayeshet.analysis.sensitivity import _usual

SHORT = {"seed": 1, "draws": 60, "tune": 60, "chains": 2, "cores": 1, "progress": False}


def build(heterogeneity, rates=("survived", "bred", "fledged"), **options):
    table, formulas = bh.examples.kittiwakes(birds=30, years=8), [f"{r} ~ 1" for r in rates]
    return bh.VitalRates(table, formulas, individual="bird", heterogeneity=heterogeneity, **options)


@pytest.fixture(scope="module")
def model():
    return build(bh.Wishart(), ["bred", "fledged"])


@pytest.fixture(scope="module")
def table(model):
    variants = {
        "narrow": {"heterogeneity": bh.Wishart(20, 0.2)},
        "wide": {"heterogeneity": bh.Independent(), "priors": {"bird": bh.prior.Uniform(2, 3)}},
    }
    with pytest.warns(bh.ConvergenceWarning, match="^(narrow|wide): "):
        return bh.prior_sensitivity(model, variants, **SHORT)


def test_each_row_is_a_fit_under_that_prior(table):
    direct = build(bh.Wishart(20, 0.2), ["bred", "fledged"])
    with pytest.warns(bh.ConvergenceWarning):
        expected = direct.sample(**SHORT).summary()
    assert table.loc["narrow"]["estimate"].to_dict() == expected["estimate"].to_dict()
    assert 2 < table.loc[("wide", "sd_bird[bred]"), "estimate"] < 3


def test_the_default_priors_are_the_papers():
    priors = {"bird[bred]": bh.prior.HalfNormal(1), "coefficients": bh.prior.Normal(0, sd=7)}
    model = build(bh.Independent(), priors=priors)
    texts = [repr(model._rebuilt(**changes)) for changes in _usual(model).values()]
    expected = [f"R = {scale} I, df = {df}" for df in (4, 5) for scale in (0.05, 0.5, 5)]
    expected += [f"Gamma({size}, {size})" for size in (0.001, 1, 10)]
    for text, prior in zip(texts, expected, strict=True):
        assert prior in text and "sd=7" in text and "HalfNormal" not in text


def test_defaults_do_not_rewrite_formulas():
    table = bh.examples.kittiwakes(birds=30, years=8)
    model = bh.VitalRates(table, ["bred ~ (1 | bird)", "fledged ~ (1 | bird)"], individual="bird")
    with pytest.raises(bh.ModelError, match="variants="):
        _usual(model)


def test_plot_shows_spreads_and_marks_failed_fits(table):
    figure = bh.plot.sensitivity(table)
    titles = [axes.get_title("left") for axes in figure.axes]
    assert titles == ["sd_bird[bred]", "sd_bird[fledged]", "correlation[bred, fledged]"]
    assert list(figure.axes[0].lines[0].get_xdata()) == list(
        table.xs("sd_bird[bred]", level="parameter")["estimate"]
    )
    assert "failed a check" in figure.caption
    assert len(bh.plot.sensitivity(table, "bred[Intercept]").axes) == 1
    with pytest.raises(bh.ModelError, match="sd_brid"):
        bh.plot.sensitivity(table, "sd_brid")
    with pytest.raises(bh.DataError, match="prior_sensitivity"):
        bh.plot.sensitivity(table.reset_index())


@pytest.mark.parametrize(
    ("variants", "message"),
    [({"a": {"prior": {}}}, "prior"), ({}, "variants"), ({"a": bh.Wishart()}, "variants")],
)
def test_bad_variants_are_refused(model, variants, message):
    with pytest.raises(bh.ModelError, match=message):
        bh.prior_sensitivity(model, variants, **SHORT)


def test_defaults_need_normal_effects():
    with pytest.raises(bh.ModelError, match="variants="):
        bh.prior_sensitivity(build(bh.Classes(2)), **SHORT)
