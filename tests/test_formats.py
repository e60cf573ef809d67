"""What a release stored must open, whole, in every later one. Never edit the folders it reads."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from valleyflow import Case, InputError, Results
from valleyflow.postproc.store.layout import FILES, TABLES
from valleyflow.version import FORMAT

STORED_MESH = {"mesh": {"file": "stored/mesh.msh"}}


@pytest.fixture(params=range(1, FORMAT + 1))
def old(request, tmp_path):
    source = Path(__file__).parent / "formats" / str(request.param)
    return shutil.copytree(source, tmp_path / "old")


def test_stored_results_open_whole(old):
    results = Results(old / "stored")
    assert set(results.report["files"]) <= {*FILES, "mesh.msh", "mesh.json"}
    for path in results.folder.glob("*.csv"):
        assert path.stem in TABLES
        assert getattr(results, path.stem).shape == pd.read_csv(path).shape
    with results.heads as heads:
        assert heads.head_layer_2.shape == (3, results.report["nodes"])
    assert results.grid().n_cells > results.report["nodes"]
    assert results.lines().n_lines == len(results.endpoints)
    assert results.profile("creek").is_file()
    for to in ("paraview", "geopackage", "geotiff"):
        assert any(results.export(to).iterdir())


def test_a_stored_case_keeps_its_meaning(old):
    """On its stored mesh, it gives the same tables, and the same water within a tolerance."""
    stored = Results(old / "stored")
    again = Case.load(old).with_changes(STORED_MESH).run()
    for path in stored.folder.glob("*.csv"):
        assert set(getattr(stored, path.stem)) <= set(getattr(again, path.stem))
    pd.testing.assert_frame_equal(again.budget[list(stored.budget)], stored.budget, rtol=1e-3)
    assert np.allclose(again.hydrographs["head"], stored.hydrographs["head"], rtol=0, atol=1e-3)


def test_stored_results_and_fits_can_be_built_on(old):
    case = Case.load(old)
    dates = {"time.start": "2020-06-01", "time.end": "2020-07-01", "time.start_from": "stored"}
    weather = {"boundary.creek.inflow": 1000, "rootzone.precipitation": 0}
    later = case.with_changes(dates | weather | STORED_MESH | {"target": None}).run()
    with later.heads as after, Results(old / "stored").heads as before:
        assert np.allclose(np.sort(after.initial_head_layer_2), np.sort(before.head_layer_2[-1]))
    fitted = case.with_parameters(old / "fitted" / "parameters.csv")
    assert fitted.ensemble(members=2, calibration=old / "fitted", workers=1).report["finished"] == 2


def test_a_stored_state_is_taken_whole(old):
    """Its soil water too: a root zone that started afresh would have another budget."""
    dates = {"time.start": "2020-06-01", "time.end": "2020-07-01", "target": None}
    weather = {"boundary.creek.inflow": 1000, "rootzone.precipitation": 0}
    case = Case.load(old).with_changes(STORED_MESH)
    case.run(old / "again")
    later = case.with_changes(dates | weather)
    stored, again = (
        later.with_changes({"time.start_from": name}).run(old / f"from {name}")
        for name in ("stored", "again")
    )
    pd.testing.assert_frame_equal(stored.rootzone_budget, again.rootzone_budget, rtol=1e-3)
    pd.testing.assert_frame_equal(stored.budget, again.budget, rtol=1e-3, atol=0.1)
    with (
        np.load(old / "stored" / "state.npz") as before,
        np.load(old / "again" / "state.npz") as now,
    ):
        assert {name: now[name].shape for name in before} == {n: a.shape for n, a in before.items()}


def test_a_stored_study_is_read_and_its_cached_runs_are_set_aside(old):
    folder = old / "compared"
    report = json.loads((folder / "study.json").read_text())
    stored = {path.stem: pd.read_csv(path) for path in folder.glob("*.csv")}
    study = Case.load(old).with_changes(STORED_MESH).scenarios(folder, workers=1)
    assert study.report["runs"] == report["runs"]
    assert any("another version of valleyflow" in warning for warning in study.report["warnings"])
    assert set(report) <= set(study.report)
    for name, table in stored.items():
        now = pd.read_csv(folder / f"{name}.csv")[list(table)]
        pd.testing.assert_frame_equal(now, table, rtol=1e-3, atol=0.1)


def test_a_stored_checkpoint_is_refused_by_its_version(old):
    case = Case.load(old)
    with pytest.raises(
        InputError, match=r"checkpoint is from valleyflow 0\.1\.0.*without --resume"
    ):
        case.run(old / "interrupted", resume=True)
    assert case.run(old / "interrupted").report["resumed_steps"] == 0
