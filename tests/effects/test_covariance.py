"""Each covariance prior: its density, its draws and its PyMC form must be one distribution."""

import numpy as np
import pytest
from checks import assert_slope
from numpy.testing import assert_allclose
from scipy import stats

import bayeshet as bh
from bayeshet.effects.covariance import covariance

R = np.array([[2.0, 0.5, 0.0], [0.5, 1.0, -0.3], [0.0, -0.3, 0.7]])
PRIORS = [bh.Wishart(4), bh.Wishart(5.5, R), bh.LKJ(1), bh.LKJ(3), bh.ChenDunson(inclusion=1)]
LOWER, STRICT = np.tril_indices(3), np.tril_indices(3, -1)


def sigma_of(prior, x):
    root = np.exp(x[..., :3, None]) * prior.factor(x)[0]
    return root @ np.swapaxes(root, -1, -2)


def correlations(sigma):
    sd = np.sqrt(np.diagonal(sigma, axis1=-2, axis2=-1))
    return (sigma / sd[..., None] / sd[..., None, :])[..., STRICT[0], STRICT[1]]


def log_jacobian(function, x):
    slopes = [(function(x + h) - function(x - h)) / 2e-6 for h in 1e-6 * np.eye(len(x))]
    return np.linalg.slogdet(slopes)[1]


def draws_of(prior, count=3000):
    rng = np.random.default_rng(1)
    return np.array([prior.draw(np.zeros(prior.size), rng) for _ in range(count)])


def by_definition(kind, prior, x):
    sigma = sigma_of(prior, x)
    if isinstance(kind, bh.Wishart):
        # BUGS's dwish(R, df) on the precision has SciPy's scale R^-1.
        precision = lambda x: np.linalg.inv(sigma_of(prior, x))  # noqa: E731
        scale = np.linalg.inv(np.eye(3) * kind.scale if np.isscalar(kind.scale) else kind.scale)
        density = stats.wishart.logpdf(precision(x), kind.df, scale)
        return density + log_jacobian(lambda x: precision(x)[LOWER], x)
    if isinstance(kind, bh.LKJ):
        density = (kind.eta - 1) * (np.linalg.slogdet(sigma)[1] - 2 * x[:3].sum())
        return density + log_jacobian(lambda x: np.r_[x[:3], correlations(sigma_of(prior, x))], x)

    def parts(x):
        root = np.linalg.cholesky(sigma_of(prior, x))
        return np.r_[np.diag(root), (root / np.diag(root)[:, None])[STRICT]]

    density = stats.halfnorm.logpdf(parts(x)[:3], scale=kind.scale_sd).sum()
    density += stats.norm.logpdf(parts(x)[3:], scale=kind.loading_sd).sum()
    return density + log_jacobian(parts, x)


@pytest.mark.parametrize("kind", PRIORS, ids=str)
def test_density_and_gradient(kind):
    prior, points = covariance(3, kind), np.random.default_rng(1).normal(0, 0.6, (5, 6))
    gaps = np.array([prior.log_prior(x)[0] - by_definition(kind, prior, x) for x in points])
    # Only Chen-Dunson enters marginal likelihoods, so only it needs its constant.
    assert_allclose(gaps, 0 if isinstance(kind, bh.ChenDunson) else gaps[0], atol=1e-6)
    assert_slope(prior.log_prior, points[0])


@pytest.mark.parametrize("kind", PRIORS, ids=str)
def test_draws_follow_the_density(kind):
    """Stein's identity: under a density with score s, E[f s + f'] = 0."""
    prior = covariance(3, kind)
    x = draws_of(prior, 2000)
    scores, bounded = np.array([prior.log_prior(point)[1] for point in x]), np.tanh(x)
    for terms in (scores, bounded * scores + 1 - bounded**2):
        terms = terms[:, 3 * prior.free_scales :]
        assert (np.abs(terms.mean(axis=0)) <= 4 * stats.sem(terms)).all()


def test_wishart_with_four_degrees_gives_uniform_correlations():
    prior = covariance(3, bh.Wishart(df=4, scale=1))
    for values in correlations(sigma_of(prior, draws_of(prior))).T:
        assert stats.kstest(values, stats.uniform(-1, 2).cdf).pvalue > 1e-3


def test_wishart_with_five_degrees_and_scale_five_has_mean_variance_five():
    # The variances have no variance of their own, so test the distribution and not the average.
    prior, expected = covariance(3, bh.Wishart(df=5, scale=5)), stats.invgamma(1.5, scale=2.5)
    assert expected.mean() == pytest.approx(5)
    for values in np.exp(2 * draws_of(prior)[:, :3]).T:
        assert stats.kstest(values, expected.cdf).pvalue > 1e-3


@pytest.mark.parametrize("kind", PRIORS[1:], ids=str)
def test_pymc_form_has_the_same_prior(kind):
    import pymc
    from pytensor.compile import Mode

    formulas = ["survived ~ 1", "bred ~ 1", "fledged ~ 1"]
    table = bh.examples.kittiwakes(birds=10)
    model = bh.VitalRates(table, formulas, individual="bird", heterogeneity=kind)
    form, rng = model.to_pymc(literal=True), np.random.default_rng(2)
    wanted = [form["correlation"], *([] if isinstance(kind, bh.LKJ) else [form["sd_bird"]])]
    theirs = np.hstack(pymc.draw(wanted, 1500, random_seed=1, mode=Mode("py", "fast_compile")))
    prior = covariance(3, kind)
    x = np.array([prior.draw(np.zeros(6), rng) for _ in range(1500)])
    ours = np.hstack([correlations(sigma_of(prior, x)), np.exp(x[:, :3])])
    for a, b in zip(theirs.T, ours.T, strict=False):
        assert stats.ks_2samp(a, b).pvalue > 1e-4


@pytest.mark.parametrize(
    ("kind", "message"), [(bh.Wishart(2), "df above 2"), (bh.Wishart(4, np.eye(2)), "3 x 3")]
)
def test_impossible_wisharts_are_refused(kind, message):
    with pytest.raises(bh.ModelError, match=message):
        covariance(3, kind)


def test_the_spread_of_a_normal_must_be_named():
    with pytest.raises(bh.ModelError, match="precision=0.001"):
        bh.prior.Normal(0, 0.001)
