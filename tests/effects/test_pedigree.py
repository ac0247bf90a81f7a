import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayeshet as bh


def build(rows, **options):
    return bh.Pedigree(pd.DataFrame(rows, columns=["id", "father", "mother"]), **options)


@pytest.fixture(scope="module")
def tangled():
    """A shuffled, inbred pedigree with single parents, and A by the tabular method."""
    rng, n, rows = np.random.default_rng(1), 60, []
    a = np.zeros((n + 1, n + 1))
    for i in range(1, n + 1):
        f, m = (rng.choice(range(k, i, 2)) if i > 5 and rng.random() < 0.85 else 0 for k in (1, 2))
        a[i, :i] = a[:i, i] = (a[f, :i] + a[m, :i]) / 2
        a[i, i] = 1 + a[f, m] / 2
        rows.append((i, f, m))
    return build(rng.permutation(rows)), lambda x, y: a[np.ix_(np.int64(x), np.int64(y))]


def test_textbook_kinships():
    pedigree = build(
        [("inbred", "son", "daughter"), ("son", "dad", "mum"), ("daughter", "dad", "mum"),
         ("half", "dad", None), ("lone", "", "NA")]
    )  # fmt: skip
    others = ["son", "daughter", "half", "dad", "lone", "inbred"]
    assert_allclose(pedigree.kinship("son", others), [0.5, 0.25, 0.125, 0.25, 0, 0.375])
    assert pedigree.kinship("inbred", "inbred") == 0.625
    assert pedigree.inbreeding()["inbred"] == 0.25
    assert repr(pedigree) == "Pedigree of 7 animals in 3 generations (3 founders, 1 inbred)"


def test_numbers_and_text_are_the_same_id():
    pedigree = bh.Pedigree({"id": ["4", "5"], "father": [np.nan, 4.0], "mother": [0, 0]})
    assert len(pedigree) == 2
    assert pedigree.kinship(4, 5.0) == 0.25
    assert bh.Pedigree(pedigree._table).ids == pedigree.ids


def test_matches_the_tabular_method(tangled):
    pedigree, relationship = tangled
    ids, a = np.array(pedigree.ids), relationship(pedigree.ids, pedigree.ids)
    assert_allclose(2 * pedigree.kinship(ids[:, None], ids), a)
    assert_allclose(pedigree.inbreeding(), np.diag(a) - 1, atol=1e-14)
    assert_allclose(pedigree.inverse_relationship() @ a, np.eye(len(a)), atol=1e-12)


def test_pruned_passes_and_conditional_effects(tangled):
    pedigree, relationship = tangled
    levels = ["50", "7", "41", "33"]
    kinship, members = pedigree._for(levels, "id")
    a, n = relationship(kinship.ids, kinship.ids), len(kinship.ids)
    assert [kinship.ids[k] for k in members] == levels and n < 40
    root = kinship.inherit(np.eye(n)).T
    assert_allclose(root @ root.T, a, atol=1e-12)
    assert_allclose(kinship.terms(root.T), np.eye(n), atol=1e-12)
    assert_allclose(kinship.pull_back(np.arange(n)), root.T @ np.arange(n))
    assert_allclose(kinship.precision() @ a, np.eye(n), atol=1e-12)
    assert_allclose(kinship.log_det, np.linalg.slogdet(a)[1])
    seen = {-1}
    for generation in kinship.generations():
        assert {*kinship.father[generation], *kinship.mother[generation]} <= seen
        seen |= set(generation)
    assert len(seen) == n + 1
    weights, share = kinship.expected(pedigree.ids, "id")
    cross = relationship(pedigree.ids, kinship.ids)
    best = cross @ np.linalg.inv(a)
    assert_allclose(weights.toarray(), best, atol=1e-12)
    left = relationship(pedigree.ids, pedigree.ids) - best @ cross.T
    assert_allclose(share, np.diag(left), atol=1e-12)


def test_absent_animals():
    with pytest.raises(bh.DataError, match=r"'bird'.*lacks: x.*founder"):
        build([(3, 1, 2)])._for(["3", "x"], "bird")
    kinship, members = build([(3, 1, 2)], absent="founder")._for(["x", "1"], "bird")
    assert kinship.ids == ["1", "x"] and list(members) == [1, 0]
    weights, share = kinship.expected(["x", "y", "3"], "bird")
    assert_allclose(weights.toarray(), [[0, 1], [0, 0], [0.5, 0]])
    assert_allclose(share, [0, 1, 0.75])
    strangers = build([(3, 1, 2)], absent="founder")._for(["x", "y"], "bird")[0]
    assert_allclose(strangers.expected(["y"], "bird")[0].toarray(), [[0, 1]])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([(9, 1, 0), (1, 2, 0), (2, 0, 3), (3, 1, 0)], "loop.*1, 2, 3, 1"),
        ([(1, 1, 0)], "1 is its own ancestor"),
        ([(1, 0, 0), ("1", 0, 0)], "more than one row for 1"),
        ([(3, 1, 2), (4, 2, 5)], "2 as both a father and a mother"),
        ([(1, 0, 0), (None, 1, 0)], "row 1"),
        ([], "no rows"),
    ],
)
def test_impossible_pedigrees_are_named(rows, message):
    with pytest.raises(bh.DataError, match=message):
        build(rows)


def test_bad_requests(tangled):
    with pytest.raises(bh.DataError, match="lacks 99"):
        tangled[0].kinship(1, 99)
    with pytest.raises(bh.DataError, match="pair 2 ids with 3"):
        tangled[0].kinship([1, 2], [1, 2, 3])
    with pytest.raises(bh.DataError, match="Unknown column 'sire'"):
        bh.Pedigree(tangled[0]._table, father="sire")


@pytest.mark.reference
def test_a_large_real_pedigree_stays_sparse(shared):
    table = pd.read_csv(shared / "minnbreast_pedigree.csv")
    pedigree = bh.Pedigree(table)
    assert len(pedigree) == 28081
    assert pedigree.inverse_relationship().nnz < 7 * len(pedigree)
    children = table[table.father > 0]
    inbred = pedigree.inbreeding()[children.id.astype(str)]
    assert_allclose(pedigree.kinship(children.father, children.mother), inbred)
