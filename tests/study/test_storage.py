import arviz as az
import h5py
import pandas as pd
import pytest

import bayeshet as bh


@pytest.fixture(scope="module", params=["sample", "maximize"])
def fit(request):
    table = bh.examples.penguin_condition(chicks=400)
    table["island"] = pd.Categorical(table["island"], ["Robben", "Dassen"])
    table["seen"] = pd.Timestamp("2010-05-01")
    formula = "condition ~ island + center(sardine) + (1 | year:month)"
    model = bh.LinearMixed(table, formula, priors={"residual": bh.prior.Uniform(0, 5)})
    return getattr(model, request.param)(seed=3)


def test_a_loaded_fit_is_the_same_fit(fit, tmp_path):
    loaded = bh.load(bh.save(fit, tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    pd.testing.assert_frame_equal(loaded.predict(), fit.predict())
    pd.testing.assert_series_equal(loaded.criteria(), fit.criteria())
    pd.testing.assert_frame_equal(loaded.model._records, fit.model._records)
    assert repr(loaded.model) == repr(fit.model)
    plain = az.from_netcdf(tmp_path / "fit.nc")
    assert (plain.attrs["seed"], plain.attrs["bayeshet_format_version"]) == ("3", 1)
    if fit.method == "MCMC":
        assert set(fit.summary().index) <= set(az.summary(plain).index)


def test_bad_files_get_clear_messages(fit, tmp_path):
    path = bh.save(fit, tmp_path / "fit.nc")
    with pytest.raises(bh.StorageError, match="overwrite=True"):
        bh.save(fit, path)
    (tmp_path / "cut.nc").write_bytes(path.read_bytes()[:5000])
    with pytest.raises(bh.StorageError, match="truncated"):
        bh.load(tmp_path / "cut.nc")
    with h5py.File(path, "r+") as file:
        file.attrs["bayeshet_format_version"] = 99
    with pytest.raises(bh.StorageError, match="version 99.*Upgrade"):
        bh.load(path)


def test_an_interrupted_save_keeps_the_old_file(fit, tmp_path, monkeypatch):
    path = bh.save(fit, tmp_path / "fit.nc")
    before = path.read_bytes()

    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("bayeshet.study.storage._write", interrupted)
    with pytest.raises(KeyboardInterrupt):
        bh.save(fit, path, overwrite=True)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("dtype", ["Int8", "UInt32", "double[pyarrow]", "Sparse[float]"])
def test_any_kind_of_number_stays_a_number(tmp_path, dtype):
    x = pd.Series([1, 1, 2, 5, 9, 4])
    table = pd.DataFrame({"y": [1.0, 3, 2, 6, 7, 2], "x": x.astype(dtype), ("a", "b"): 0})
    fit = bh.LinearMixed(table, "y ~ x").maximize()
    loaded = bh.load(bh.save(fit, tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(loaded.predict(), fit.predict())


def test_occasion_factors_and_a_grouping_called_draw(tmp_path):
    occasions = {
        "flood": pd.Categorical(list("abbabba"), ["b", "a"]),
        "day": pd.date_range("2020", periods=7),
    }
    fit = bh.Recapture(bh.examples.dippers(), "~ flood", occasions=occasions).maximize()
    pd.testing.assert_frame_equal(bh.load(bh.save(fit, tmp_path / "a.nc")).summary(), fit.summary())
    table = pd.DataFrame({"y": [1.0, 3, 2, 6, 7, 2], "draw": [1, 1, 2, 2, 3, 3]})
    with pytest.warns(bh.ConvergenceWarning):
        fit = bh.LinearMixed(table, "y ~ (1 | draw)").sample(20, seed=1, progress=False)
        loaded = bh.load(bh.save(fit, tmp_path / "b.nc"))
    assert loaded.warnings == fit.warnings
