"""What a report on a fit says, and in what order."""

import platform
from collections.abc import Iterable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

import bayeshet
from bayeshet.errors import BayeshetError, ConvergenceWarning, ModelError
from bayeshet.files import PathLike
from bayeshet.inference import diagnostics
from bayeshet.inference.estimates import Draws
from bayeshet.inference.fit import Fit
from bayeshet.reporting import adequacy, effects, page, parameters
from bayeshet.reporting.page import Extra, Section


class Verdict(NamedTuple):
    good: bool
    headline: str
    detail: str


def _verdict(fit: Fit, summary: pd.DataFrame) -> Verdict:
    found = fit._estimates
    if isinstance(found, Draws):
        chains, draws = found.theta.shape[:2]
        ess = summary[["ess_bulk", "ess_tail"]].min(axis=None)
        who = "The chains"
        detail = (
            f"From {chains} chain{'s' * (chains > 1)} of {draws:,} draws, the largest R-hat is "
            f"{summary['r_hat'].max():.3f} (limit {diagnostics.R_HAT_LIMIT}) and the smallest "
            f"effective sample size is {ess:,.0f} (at least {diagnostics.ESS_LIMIT} needed)."
        )
    else:
        who, detail = "The optimiser", f"The log likelihood is {found.log_likelihood:.2f}."
        if (starts := found.details.get("starts", 1)) > 1:
            detail += f" {found.details['starts_at_best']} of {starts} starts reached it."
    if any(issubclass(problem.category, ConvergenceWarning) for problem in found.problems):
        return Verdict(
            False, f"{who} failed the convergence checks. Do not use these results yet.", detail
        )
    if found.problems:
        return Verdict(False, f"{who} converged, but read the warnings first.", detail)
    return Verdict(True, f"{who} converged.", detail)


def _model(fit: Fit) -> Section:
    table = fit.model.describe()
    facts, priors = (table.loc[table["part"] == p, ["item", "value"]] for p in ("model", "prior"))
    if not isinstance(fit._estimates, Draws):
        return Section("Model", page.table(facts))
    priors = priors.set_axis(["parameter", "prior"], axis=1)
    return Section("Model and priors", page.table(facts) + page.table(priors))


def _estimates(fit: Fit, summary: pd.DataFrame) -> Section:
    key = (
        "estimate is the posterior mean; lower and upper bound the 95 % credible interval."
        if isinstance(fit._estimates, Draws)
        else "sd is the standard error; lower and upper bound the 95 % confidence interval."
    )
    blocks = page.table(summary.rename_axis("parameter")) + [page.text(key, "note")]
    blocks += page.remarks(summary, fit.warnings)
    return Section(
        "Estimates", blocks + page.plotted("Estimates", parameters.estimates(fit)).blocks
    )


def _effects(fit: Fit) -> list[Section]:
    if not effects.has_effects(fit):
        return []
    try:
        return [page.plotted("Effects", effects.effects(fit))]
    except BayeshetError as error:
        # A covariate's mean can lie where its formula is undefined; the rest still stands.
        return [Section("Effects", [page.text(f"The effects cannot be plotted. {error}")])]


def _checks(fit: Fit, by: str | Sequence[str] | None) -> tuple[Section, list[str]]:
    """The section, and the fit's warnings with any that the checks add."""
    try:
        table = fit.check(by)
    except ModelError as error:
        return Section("Predictive checks", [page.text(str(error))]), fit.warnings
    section = page.plotted("Predictive checks", adequacy.draw_checks(table))
    section.blocks += page.table(table) + page.remarks(table, fit.warnings)
    return section, table.attrs["warnings"]


def _criteria(fit: Fit) -> Section:
    # The page carries their warnings, so they are not raised again as criteria() would.
    values = fit._criteria
    blocks = page.table(pd.DataFrame([values.to_dict()]))
    blocks.append(page.text("Lower is better, among models of the same data.", "note"))
    return Section("Information criteria", blocks + page.remarks(values))


def _comparison(table: pd.DataFrame) -> Section:
    plot = page.plotted("Model comparison", adequacy.comparison(table))
    plot.blocks[:0] = page.table(table.rename_axis("model")) + page.remarks(table)
    return plot


def _standing(fit: Fit, table: pd.DataFrame | None) -> list[str]:
    """Which of the compared models this page describes."""
    key = "DIC_conditional" if isinstance(fit._estimates, Draws) else "deviance"
    if table is None or not {key, "rank"} <= set(table.columns):
        return []
    return [
        f"This page describes the model {name!r}, which ranks {row['rank']:.0f} of {len(table)} by "
        f"{table.attrs.get('criterion', 'the criterion')}, with weight {row['weight']:.2f}."
        for name, row in table[table[key] == fit._criteria[key]].iloc[:1].iterrows()
    ]


def _versions(fit: Fit) -> dict[str, Any]:
    names = ["numpy", "scipy", "pandas", "numba"]
    names += ["pymc", "pytensor", "nutpie", "arviz"] * isinstance(fit._estimates, Draws)
    found = {"bayeshet": bayeshet.__version__, "Python": platform.python_version()}
    for name in names:
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    return found


def _provenance(fit: Fit) -> Section:
    details = fit._estimates.details
    rows = [("method", fit.method)]
    rows += [
        (k, str(details[k])) for k in ("seed", "tune", "target_accept", "starts") if k in details
    ]
    for what, versions in (
        ("fitted with", details.get("versions")),
        ("report made with", _versions(fit)),
    ):
        if isinstance(versions, dict):
            rows.append((what, ", ".join(f"{name} {v}" for name, v in versions.items())))
    return Section("Seed and versions", page.table(pd.DataFrame(rows, columns=["item", "value"])))


def write_report(
    fit: Fit,
    path: PathLike,
    *,
    title: str | None = None,
    comparison: pd.DataFrame | None = None,
    check_by: str | Sequence[str] | None = None,
    sections: Iterable[Extra] = (),
    notes: Iterable[str] = (),
) -> Path:
    """Write one self-contained HTML page on a fit, with the verdict on convergence first.

    Parameters
    ----------
    fit
        From ``model.sample()`` or ``model.maximize()``.
    path
        The file to write. An earlier report is replaced, once the new page is complete.
    title
        By default, the kind of model and how it was fitted.
    comparison
        The result of `compare`.
    check_by
        Columns within which to make the predictive checks, such as the year.
    sections
        Shown after the estimates: each a `Listing`, `Curves` or ``(title, Figure)`` pair.
    notes
        Paragraphs to stand under the verdict.

    Returns
    -------
    Path
        Where the page is.
    """
    if not isinstance(fit, Fit):
        raise ModelError(
            f"A report needs a fit, not {type(fit).__name__}. Call model.sample() or maximize()."
        )
    # These come first so that a mistyped argument fails before the slow drawing.
    checks, warnings = _checks(fit, check_by)
    compared = [] if comparison is None else [_comparison(comparison)]
    summary = fit.summary()
    body = [_model(fit), _estimates(fit, summary)]
    body += [page.section(extra, fit.warnings) for extra in (*sections, *fit.model._sections(fit))]
    body += _effects(fit)
    if isinstance(fit._estimates, Draws):
        body += [
            page.plotted("Posterior densities", parameters.densities(fit)),
            page.plotted("Traces", parameters.traces(fit)),
            page.plotted("Autocorrelation", parameters.autocorrelation(fit)),
        ]
    body += [checks, _criteria(fit), *compared, _provenance(fit)]
    return page.write(
        path,
        title or fit._title(),
        body,
        subtitle=fit._title() if title else "",
        simulated=fit.model._simulated,
        verdict=_verdict(fit, summary),
        warnings=warnings,
        notes=[*_standing(fit, comparison), *([notes] if isinstance(notes, str) else notes)],
    )


def write_page(
    path: PathLike,
    title: str,
    sections: Iterable[Extra],
    notes: Iterable[str] = (),
    simulated: bool = False,
    warnings: Iterable[str] = (),
    fits: Iterable[Fit] = (),
) -> Path:
    """Write results that are not a fit, in the style of `write_report`.

    Parameters
    ----------
    path, title, sections
        As in `write_report`.
    notes
        Paragraphs to stand under the title.
    simulated
        Whether to say at the top that the data are simulated.
    warnings
        What must be read first.
    fits
        Those that the results rest on; the verdict on the worst of them heads the page.
    """
    verdicts = [_verdict(fit, fit.summary()) for fit in fits]
    verdict = min(verdicts, key=lambda v: (v.good, "failed" not in v.headline), default=None)
    if verdict is not None and len(verdicts) > 1:
        which = "all" if verdict.good else "at least one of the"
        verdict = verdict._replace(detail=f"That holds for {which} {len(verdicts)} fits below.")
    body = [page.section(extra) for extra in sections]
    notes = [notes] if isinstance(notes, str) else list(notes)
    return page.write(
        path,
        title,
        body,
        notes=notes,
        simulated=simulated,
        warnings=list(warnings),
        verdict=verdict,
    )
