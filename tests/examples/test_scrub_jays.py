import numpy as np
import pytest

import bayeshet as bh
from bayeshet.examples import scrub_jays as jays


def test_the_tables_describe_one_population():
    young, old = jays.scrub_jay_juveniles(), jays.scrub_jay_breeders()
    table = jays.scrub_jay_pedigree()
    assert (len(young), young.birth_year.nunique(), old.id.nunique()) == (2492, 34, 994)
    assert all(part.attrs["simulated"] for part in (young, old, table))
    assert set(table.id) == set(young.id) | set(old.id)
    assert not set(young.id[young.died == 1]) & set(old.id)
    assert not old.died[old.id.duplicated(keep="last")].any()
    broods = young.merge(table, on="id").groupby(["mother", "birth_year"]).size()
    assert (old.set_index(["id", "nest_year"]).fledglings[broods.index] == broods.to_numpy()).all()
    assert len(bh.Pedigree(table)._for(table.id.tolist(), "id")[0].generations()) >= 8


def test_frailties_follow_the_pedigree():
    frailty = jays._population(1, 1).frailty
    pedigree = bh.Pedigree(jays.scrub_jay_pedigree())
    kinship = pedigree._for(pedigree.ids, "id")[0]
    terms = kinship.terms(frailty[np.int64(kinship.ids)].T)
    np.testing.assert_allclose(terms.std(axis=1), [0.64, 0.27], rtol=4 / np.sqrt(2 * len(pedigree)))


def test_scale_and_seed():
    first = jays.scrub_jay_juveniles(2, 0.25)
    jays._population.cache_clear()
    assert len(first) == 623 and first.equals(jays.scrub_jay_juveniles(2, 0.25))
    assert not first.equals(jays.scrub_jay_juveniles(3, 0.25))
    with pytest.raises(bh.ModelError, match="scale"):
        jays.scrub_jay_breeders(scale=0.01)
