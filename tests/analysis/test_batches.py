"""The engine: the same results whoever runs it, and a folder that survives accidents."""

import json
import os
import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayeshet as bh
from bayeshet.analysis import batches, jobs
from bayeshet.errors import StorageError

RELEASED = Path(__file__).parents[1] / "data" / "released" / "study-format-1"


def make_job(log=None, fatal=None):
    """Nested, as in a notebook, so that it travels by value. It can kill the worker it is in."""
    parent = os.getpid()

    def job(scenario, rng):
        if log is not None:
            (log / str(os.getpid())).touch()
        if fatal and scenario["centre"] == 5 and os.getpid() != parent and not fatal.exists():
            fatal.touch()
            os._exit(1)
        value = rng.normal(scenario["centre"])
        return {("m", "x", "value"): value} | ({("m", "x", "high"): value} if value > 5 else {})

    return job


def run(job=None, scenarios=({"centre": 0}, {"centre": 5}), **changes):
    options = {
        "specification": "test", "replicates": 23, "batch": 5, "seed": 1, "out": None,
        "executor": None, "workers": 1, "progress": False,
    }  # fmt: skip
    return batches.run(job or make_job(), scenarios, **options | changes)[0]


def assert_same(a, b):
    pd.testing.assert_frame_equal(a, b, check_exact=True)


def others(log):
    return {path.name for path in log.iterdir()} - {str(os.getpid())}


def test_means_and_errors_are_those_of_all_replicates():
    values = np.array([batches.generator(1, 1, k).normal(5) for k in range(23)])
    found = run().query("centre == 5").set_index("measure")[["value", "mcse", "n"]]
    for name, part in (("value", values), ("high", values[values > 5])):
        expected = part.mean(), part.std(ddof=1) / np.sqrt(len(part)), len(part)
        assert found.loc[name].tolist() == pytest.approx(expected)


def test_spawned_workers_give_the_serial_results(tmp_path, monkeypatch):
    monkeypatch.setattr(jobs, "_WORTH_WORKERS", 0)
    assert_same(run(make_job(tmp_path), workers=2), run())
    assert others(tmp_path)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    # The scheduler serves HTTP even with no dashboard, so that is put on loopback too.
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):  # fmt: skip
        yield client


def test_dask_gives_the_serial_results(client, tmp_path):
    assert_same(run(make_job(tmp_path), executor=client), run())
    assert others(tmp_path)
    assert_same(run(executor=client.scheduler.address), run())


def test_real_fits_on_dask(client):
    def study(**options):
        return bh.class_selection_study(
            {"varies": ["p", "phi"], "other": 0.9, "share": 0.5, "mean_1": 0.3, "mean_2": 0.9,
             "variance_1": 0.05, "variance_2": 0.05},
            replicates=20, seed=1, progress=False, **options,
        )  # fmt: skip

    assert_same(study(executor=client), study(workers=1))


def test_dask_worker_killed_on_the_way(client, tmp_path):
    assert_same(run(make_job(fatal=tmp_path / "died"), executor=client), run())
    assert (tmp_path / "died").exists()


def test_local_worker_killed_on_the_way(tmp_path, monkeypatch):
    monkeypatch.setattr(jobs, "_WORTH_WORKERS", 0)
    job = make_job(fatal=tmp_path / "died")
    with pytest.raises(bh.errors.ModelError, match="worker process died"):
        run(job, workers=2, out=tmp_path / "study")
    assert_same(run(job, out=tmp_path / "study"), run())


@pytest.mark.parametrize(
    "change",
    [{"seed": 2}, {"replicates": 24}, {"specification": "other"}, {"scenarios": [{"centre": 1}]}],
    ids=lambda change: next(iter(change)),
)
def test_changed_specification_is_refused(tmp_path, change):
    whole = run(out=tmp_path)
    with pytest.raises(StorageError, match=f"differs in its {next(iter(change))}"):
        run(out=tmp_path, **change)
    assert_same(run(out=tmp_path, seed=None), whole)


def test_only_damaged_batches_are_run_again(tmp_path):
    whole, calls = run(out=tmp_path), []
    files = sorted((tmp_path / "batches").iterdir())
    files[0].write_bytes(files[0].read_bytes()[:100])
    files[1].unlink()
    with pytest.raises(StorageError, match="unfinished"):
        bh.load_study(tmp_path)
    assert_same(run(lambda *given: calls.append(0) or make_job()(*given), out=tmp_path), whole)
    assert len(calls) == 10


def test_no_garbled_byte_changes_a_result(tmp_path):
    run(out=tmp_path)
    store, file = batches.Store.open(tmp_path), tmp_path / "batches" / "000000.npz"
    sound, (labels, values) = file.read_bytes(), store.read(0)
    for place, byte in enumerate(sound):
        file.write_bytes(sound[:place] + bytes([byte ^ 0x55]) + sound[place + 1 :])
        if (found := store.read(0)) is not None:
            assert (found[0] == labels).all() and (found[1] == values).all()


def test_newer_or_damaged_manifest(tmp_path):
    run(out=tmp_path)
    path = tmp_path / "study.json"
    manifest = json.loads(path.read_text())
    for text, message in (
        (json.dumps(manifest | {"format_version": 2}), "Upgrade"),
        (json.dumps({key: manifest[key] for key in manifest if key != "seed"}), "damaged"),
        ("{", "damaged"),
        ("[]", "damaged"),
    ):
        path.write_text(text)
        for use in (bh.load_study, lambda out: run(out=out)):
            with pytest.raises(StorageError, match=message):
                use(tmp_path)
    path.unlink()
    with pytest.raises(StorageError, match="no study.json"):
        run(out=tmp_path)


def test_memory_does_not_grow_with_replicates():
    def peak(replicates):
        scores = {("m", str(k), "value"): 1.0 for k in range(100)}
        tracemalloc.start()
        try:
            run(lambda *_: scores, [{}], replicates=replicates, batch=100)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(100)
    # Keeping the added scores would take 2.9 MB, every time. Python's table of interned strings,
    # which paths feed, now and then regrows by about 1 MB, so the lower of two runs counts.
    assert min(peak(4000), peak(4000)) - peak(400) < 300_000


def test_a_study_in_format_1_still_opens(tmp_path):
    found = bh.load_study(shutil.copytree(RELEASED, tmp_path / "study"))
    row = found.set_index(["scenario", "model", "quantity", "measure"]).loc[1, "BIC", "phi", "bias"]
    assert (row["varies"], row["n"]) == ("phi", 5)
    assert row[["value", "mcse"]].tolist() == pytest.approx([-0.00631307189, 0.00974197096])
