"""The likelihood-ratio test of two nested models."""

import pandas as pd

from bayeshet.analysis.comparison import require_alike
from bayeshet.errors import EstimationWarning, ModelError, listing, warn
from bayeshet.inference.fit import Fit
from bayeshet.inference.protocol import parameters
from bayeshet.results import Results, results


def likelihood_ratio(first: Fit, second: Fit) -> Results:
    """Test the smaller of two maximum-likelihood fits against the larger.

    Where the larger adds one SD, zero is on a boundary, and the p-value comes from an equal
    mixture of chi-squares on df and df - 1 degrees of freedom. With more it is conservative.
    """
    from scipy.special import chdtrc

    small, large = sorted((first, second), key=lambda fit: fit._optimum("likelihood_ratio").k)
    require_alike({"first": first._engine, "second": second._engine})
    low, high = (fit._optimum("likelihood_ratio") for fit in (small, large))
    df, statistic = high.k - low.k, 2 * (high.log_likelihood - low.log_likelihood)
    if small._engine.classes != large._engine.classes:
        raise ModelError("The number of classes has no chi-square test. Use compare().")
    baselines = {getattr(fit._engine, "log_normal", False) for fit in (small, large)}
    if df == 0 or statistic < -0.01 or len(baselines) > 1:
        raise ModelError("One model must contain the other, and these do not. Use compare().")
    statistic = max(statistic, 0.0) / high.details.get("c_hat", 1.0)
    own, wider = (set(parameters(fit._engine).labels.index) for fit in (small, large))
    p_value, notes = chdtrc(df, statistic), []
    if sum(name.startswith("sd_") for name in wider - own) == 1:
        p_value = (p_value + (chdtrc(df - 1, statistic) if df > 1 else 0.0)) / 2
        notes.append("The p-value allows for the added SD being on its boundary under the null.")
    warnings = list(dict.fromkeys(small.warnings + large.warnings))
    if own - wider:
        warnings.append(
            f"The larger model has no {listing(sorted(own - wider))}. The test holds only if its "
            "other terms can reproduce them."
        )
        warn(warnings[-1], EstimationWarning)
    return results(
        pd.DataFrame({"statistic": [statistic], "df": df, "p_value": p_value}), notes, warnings
    )
