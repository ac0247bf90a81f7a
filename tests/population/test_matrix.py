import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayeshet as bh

U = np.array([[0.2, 0.0, 0.1], [0.3, 0.4, 0.0], [0.1, 0.3, 0.7]])
F = np.array([[0.0, 0.0, 1.5], [0.0, 0.0, 0.2], [0.0, 0.0, 0.0]])
SCALARS = ("growth_rate", "damping_ratio", "net_reproductive_rate", "generation_time")
ARRAYS = (
    "stable_stages", "reproductive_values", "sensitivities", "elasticities", "life_expectancy",
    "age_at_first_reproduction",
)  # fmt: skip


@pytest.mark.reference
@pytest.mark.parametrize("index_col", [None, 0])
def test_killer_whale(shared, index_col):
    m = bh.MatrixModel(pd.read_csv(shared / "killer_whale_matrix.csv", index_col=index_col))
    found = [getattr(m, name) for name in SCALARS]
    assert {type(value) for value in found} == {float}
    # The reference's damping ratio is a ratio of moduli rounded to five decimals.
    found[1] = round(found[0], 5) / round(found[0] / found[1], 5)
    assert_allclose(found, [1.025441, 1.045940, 2.013144, 27.85079], rtol=5e-7)
    assert_allclose(m.stable_stages, [0.036972, 0.316071, 0.322910, 0.324047], atol=5e-7)
    assert m.elasticities.loc["mature", "mature"] == pytest.approx(0.538563, abs=5e-7)
    assert m.reproductive_values["postreprod"] == 0
    assert np.isnan(m.age_at_first_reproduction["postreprod"])
    assert "growth rate 1.02544" in repr(m)


def test_vectors_are_what_iteration_reaches():
    m, far = bh.MatrixModel(U + F), np.linalg.matrix_power(U + F, 200)
    assert_allclose(m.stable_stages, far[:, 0] / far[:, 0].sum())
    assert_allclose(m.reproductive_values, far[0] / far[0, 0])


def test_sensitivities_by_finite_differences():
    m, nudges = bh.MatrixModel(U + F), 1e-7 * np.eye(9).reshape(3, 3, 3, 3)
    slopes = (bh.MatrixModel(U + F + nudges).growth_rate - m.growth_rate) / 1e-7
    assert_allclose(m.sensitivities, slopes, rtol=1e-5)
    assert m.elasticities.sum() == pytest.approx(1)


def test_lifetimes_by_following_a_cohort():
    m, ages = bh.MatrixModel(transitions=U, fecundity=F), np.arange(400)
    alive = np.array([np.linalg.matrix_power(U, age) for age in ages])
    assert_allclose(m.life_expectancy, alive.sum(axis=(0, 1)))
    assert m.net_reproductive_rate == pytest.approx(np.trace(F @ alive.sum(axis=0)))
    first = np.array([np.linalg.matrix_power(U * [1, 1, 0], age)[2] for age in ages])
    assert_allclose(m.age_at_first_reproduction, (ages + 1) @ first / first.sum(axis=0))


@pytest.mark.parametrize("offset", [0, 1e-13, -1e-9, 1e-7])
def test_generation_time_at_a_growth_rate_of_one(offset):
    # Breeding starts at age 2 and lasts a geometric time, so parents average 2 + 0.8 / 0.2.
    m = bh.MatrixModel([[0, 0.4 + offset], [0.5, 0.8]])
    assert m.generation_time == pytest.approx(6, rel=1e-6)


@pytest.mark.parametrize("name", SCALARS + ARRAYS)
def test_a_labelled_stack_equals_its_matrices(name):
    scale = xr.DataArray([0.5, 1.0, 2.0], {"food": ["low", "usual", "high"]})
    moves, births = (xr.DataArray(x, {"to": list("abc"), "from": list("abc")}) for x in (U, F))
    found = getattr(bh.MatrixModel(transitions=moves, fecundity=births.T * scale), name)
    alone = getattr(bh.MatrixModel(transitions=U, fecundity=2 * F), name)
    assert_allclose(found.sel(food="high"), alone)
    assert all(list(found[dim].values) == list("abc") for dim in found.dims[1:])


def test_columns_in_another_order_are_matched_by_name():
    table = pd.DataFrame(U + F, list("abc"), list("abc"))
    assert_allclose(bh.MatrixModel(table[list("cab")]).matrix, U + F)


@pytest.mark.parametrize(
    ("matrix", "name", "cause"),
    [
        ([[0, 1], [-0.1, 0.5]], "growth_rate", "negative entry"),
        ([[0, np.nan], [0.1, 0.5]], "growth_rate", "missing"),
        ([[0, 1, 2], [0.1, 0.5, 0]], "growth_rate", "square"),
        ([[0.1, 1], [0.3, 0.5]], "net_reproductive_rate", "ambiguous"),
        ([[0, 1], [1.2, 0.5]], "life_expectancy", "stage 0 is 1.2, which is above 1"),
        ([[0, 1], [0.5, 1]], "generation_time", "stage 1 is immortal"),
        ([[0.5, 0], [0, 0.5]], "stable_stages", "reducible"),
        ([[0.5, 0], [0.2, 0.5]], "elasticities", "reducible"),
        ([[0, 0], [0.5, 0]], "damping_ratio", "growth rate is 0"),
        ([[0, 0], [0.5, 0.5]], "generation_time", "R0 is 0"),
    ],
)
def test_messages_name_the_cause(matrix, name, cause):
    with pytest.raises(bh.ModelError, match=cause):
        getattr(bh.MatrixModel(matrix), name)


def test_a_periodic_matrix():
    m = bh.MatrixModel([[0, 0, 32], [0.5, 0, 0], [0, 0.5, 0]])
    assert_allclose([getattr(m, name) for name in SCALARS], [2, 1, 8, 3])
    assert_allclose(m.life_expectancy, [1.75, 1.5, 1])
    with pytest.warns(bh.EstimationWarning, match="periodic"):
        assert_allclose(m.stable_stages, np.array([16, 4, 1]) / 21)


def test_one_bad_matrix_spares_the_stack():
    m = bh.MatrixModel([[[0, 1], [0.5, 0.5]], [[0, 1], [0.5, 1]]])
    with pytest.warns(bh.EstimationWarning, match="1 of 2 matrices.*immortal"):
        assert_allclose(m.net_reproductive_rate, [1, np.nan])


def test_growth_set_by_a_stage_that_never_breeds():
    m = bh.MatrixModel([[0, 0.2, 0], [0.5, 0.1, 0], [0, 0.5, 0.95]])
    assert_allclose(m.stable_stages, [0, 0, 1], atol=1e-12)
    with pytest.warns(bh.EstimationWarning, match="reducible"):
        assert m.generation_time == pytest.approx(np.log(1 / 9) / np.log(0.95))


def test_stages_choose_an_order_and_never_relabel():
    names = ["juv", "ad"]
    moves = pd.DataFrame([[0.2, 0], [0.3, 0.8]], names, names)
    births = pd.DataFrame([[0, 1.5], [0, 0]], names, names)
    expected = max(np.linalg.eigvals(moves + births))
    model = bh.MatrixModel(transitions=moves, fecundity=births.iloc[::-1, ::-1], stages=names)
    assert model.growth_rate == pytest.approx(expected)
    with pytest.raises(bh.ModelError, match="same stages"):
        bh.MatrixModel(transitions=moves, fecundity=births.to_numpy(), stages=names[::-1])
    crossed = (moves + births).iloc[::-1].rename(columns=str.title)
    assert bh.MatrixModel(crossed).growth_rate == pytest.approx(expected)


def test_a_root_repeated_three_times_is_noticed():
    patches = np.kron([[0, 1.3], [0.4, 0.7]], np.eye(3))
    patches[4, 0] = patches[5, 1] = 0.1
    with pytest.raises(bh.ModelError, match="repeated eigenvalue"):
        _ = bh.MatrixModel(patches).sensitivities
