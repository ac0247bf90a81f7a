"""Predictive checks: does the model reproduce simple features of the data?"""

import numpy as np
import pandas as pd

from bayeshet.errors import listing
from bayeshet.inference.protocol import Model
from bayeshet.inference.quantity import Array
from bayeshet.results import Results, results

# A grouping column with one of these names gets a trailing underscore.
_COLUMNS = ("response", "statistic", "n", "observed", "replicated", "lower", "upper", "p_value")


def check(model: Model, draws: Array, groups: pd.DataFrame, seed: int) -> Results:
    """Compare the mean and SD of each response with replicates, within `groups` [record]."""
    observed, rng = model.observed(), np.random.default_rng(seed)
    groups = groups.loc[:, ~groups.columns.duplicated()]
    keys = groups.iloc[observed["record"]].reset_index(drop=True)
    response = pd.Categorical(observed["response"], observed["response"].unique())
    cells = keys.groupby([response, *(keys[c] for c in keys)], observed=True, dropna=False)
    codes, size = cells.ngroup().to_numpy(), cells.size()
    n = size.to_numpy()

    def statistics(values: Array) -> Array:
        mean = np.bincount(codes, values) / n
        sd = np.sqrt(np.bincount(codes, (values - mean[codes]) ** 2) / np.maximum(n - 1, 1))
        return np.concatenate([mean, sd])

    actual = statistics(observed["value"].to_numpy(float))
    with np.errstate(all="ignore"):
        replicated = np.array([statistics(model.replicate(theta, rng)) for theta in draws])
    tied = np.isclose(replicated, actual, rtol=1e-12, atol=0)
    names = [f"{name}_" if name in _COLUMNS else name for name in groups.columns]
    labels = size.rename_axis(["response", *names]).index.to_frame(index=False)
    table = pd.concat([labels.assign(statistic=name, n=n) for name in ("mean", "sd")])
    lower, upper = np.quantile(replicated, [0.025, 0.975], axis=0)
    table = table.assign(
        observed=actual,
        replicated=replicated.mean(axis=0),
        lower=lower,
        upper=upper,
        p_value=((replicated > actual) & ~tied).mean(axis=0) + 0.5 * tied.mean(axis=0),
    )
    # The SD of a yes/no outcome only repeats its mean.
    binary = observed["value"].isin([0, 1]).groupby(observed["response"]).all()
    repeats = table["response"].astype(str).map(binary) | (table["n"] < 3)
    note = (
        f"p_value is the share of {len(draws)} replicated data sets above the observed one, "
        "ties counting half. Values near 0 or 1 show a feature that the model misses."
    )
    table = table[~(repeats & (table["statistic"] == "sd"))].reset_index(drop=True)
    return results(table, [note], _misfit(table, names))


def _misfit(table: pd.DataFrame, by: list[str]) -> list[str]:
    """A warning if far more checks fail than the one in twenty that chance explains."""
    from scipy.special import bdtrc

    outside = int(
        ((table["observed"] < table["lower"]) | (table["observed"] > table["upper"])).sum()
    )
    message = (
        f"The model misses {outside} of {len(table)} predictive checks, far more than chance "
        f"explains, so its intervals may be too narrow. "
        f"Try a term for {listing(by) or 'what it lacks'}."
    )
    return [message] * bool(outside and bdtrc(outside - 1, len(table), 0.05) < 0.001)
