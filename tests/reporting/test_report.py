import html
import re

import pandas as pd
import pytest

import bayeshet as bh
from bayeshet.families.sections import Listing
from bayeshet.reporting.report import write_page


def headings(page):
    return re.findall(r"<h2[^>]*>(.*?)</h2>", page)


def test_a_poor_run_is_condemned_before_any_number(short_run, ranking, tmp_path):
    extra = Listing("Conditions", short_run.predict())
    path = bh.write_report(
        short_run, tmp_path / "r.html", comparison=ranking, check_by="site", sections=[extra]
    )
    page = path.read_text("utf-8")
    assert headings(page) == [
        "Model and priors", "Estimates", "Conditions", "Effects", "Posterior densities", "Traces",
        "Autocorrelation", "Predictive checks", "Information criteria", "Model comparison",
        "Seed and versions",
    ]  # fmt: skip
    top = html.unescape(page.split("<h2")[0])
    for words in ("Do not use", "data are simulated", *short_run.warnings):
        assert words in top
    assert "A close call." in page and "4711" in page
    assert "<script" not in page and "&lt;script&gt;" in page and "<b>" not in page
    assert not re.search(r'(src|href)="(?!data:|#)', page)
    assert len(page) < 2e6


def test_maximum_likelihood_without_checks(maximum, tmp_path, monkeypatch):
    def refuse(by):
        raise bh.ModelError("No checks here.")

    monkeypatch.setattr(maximum, "check", refuse)
    page = bh.write_report(maximum, tmp_path / "r.html").read_text("utf-8")
    assert "The optimiser converged." in page and "No checks here." in page
    assert "Traces" not in page and "prior" not in page


def test_a_failed_report_leaves_the_old_one(maximum, tmp_path):
    (path := tmp_path / "r.html").write_text("old")
    with pytest.raises(bh.DataError, match="Did you mean 'year'"):
        bh.write_report(maximum, path, check_by="yaer")
    assert path.read_text() == "old"


def test_a_page_of_other_results(ranking, tmp_path):
    sections = [
        Listing("Long", pd.DataFrame({"n": range(600)})),
        ("Plot", bh.plot.comparison(ranking)),
    ]
    page = write_page(tmp_path / "p.html", "<i>", sections, ["A note."]).read_text("utf-8")
    assert headings(page) == ["Long", "Plot"]
    assert "first 500 of 600" in page and "A note." in page and "<i>" not in page
    with pytest.raises(bh.ModelError, match="Listing"):
        write_page(tmp_path / "p.html", "t", [ranking])
