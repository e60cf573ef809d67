"""The command line, run as a program: its output, exit statuses and reports of bad input."""

import json
import os
import shutil
import subprocess
import sys

import pytest
from builders import REFERENCE

from valleyflow import Case, InputError


def valleyflow(*arguments):
    """Run the program with no display, and check that it shows no traceback."""
    environment = {name: value for name, value in os.environ.items() if name != "DISPLAY"}
    command = [sys.executable, "-m", "valleyflow", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert "Traceback" not in done.stderr
    return done


@pytest.fixture
def case(tmp_path):
    return shutil.copytree(REFERENCE / "valley", tmp_path / "my valley")


def edit(case, *replacements):
    """Replace the first occurrence of each old text in case.toml with the new one."""
    text = (case / "case.toml").read_text()
    for old, new in replacements:
        assert old in text
        text = text.replace(old, new, 1)
    (case / "case.toml").write_text(text)


def test_mesh_check_run_and_view(case):
    assert "Made a mesh" in valleyflow("mesh", case).stdout
    assert "no problems" in valleyflow("check", case).stdout
    done = valleyflow(
        "run", case, "--set", "time.end=2018-11-01", "--set", "boundary.front.total=2 L/s"
    )
    assert done.returncode == 0 and "budget closes" in done.stdout
    report = json.loads((case / "results" / "run.json").read_text())
    assert report["completed"] and report["mesh_reused"]
    assert report["totals"]["front"]["inflow"] == pytest.approx(31 * 172.8)
    assert len(report["inputs"]["kh1.tif"]) == 64
    assert valleyflow("view", case / "results", "--screenshot", case / "a.png").returncode == 0
    assert (case / "a.png").read_bytes().startswith(b"\x89PNG")
    if sys.platform == "linux":
        assert "view.png" in valleyflow("view", case / "results").stdout


def test_all_problems_at_once(case):
    edit(
        case,
        ("storativity", "storativty"),
        ("steps = 4", "steps = 0"),
        ('geometry = "front.geojson"', 'geometry = "fronts.geojson"'),
        ("kh = 20", 'kh = "20 ft"'),
        ('type = "drain"', 'type = "drian"'),
        ("resistance = 300", "resistance = -300"),
        ('column = "rain"', 'column = "rian"'),
    )
    done = valleyflow("run", case)
    assert done.returncode == 2
    for words in (
        "case.toml: layer.1.storativty: unknown key. Did you mean 'storativity'?",
        "time.steps: should be greater than or equal to 1",
        "boundary.front.geometry: there is no file 'fronts.geojson'. Did you mean 'front.geojson'?",
        "layer.2.kh: the unit 'ft' measures length",
        "boundary.tiles.type: 'drian' is not a known type. Did you mean 'drain'?",
        "boundary.pond.resistance: is -300",
        "stresses.csv has no column 'rian'",
    ):
        assert words in done.stderr
    assert not (case / "results").exists()


def test_problems_in_values_show_even_when_there_is_no_mesh(case):
    edit(
        case,
        ("domain.geojson", "basin.geojson"),
        ("kh1.tif", "kh.tif"),
        ("head = 47", 'head = "47 s"'),
    )
    with pytest.raises(InputError) as error:
        Case.load(case).check()
    assert {problem.key for problem in error.value.faults} == {
        "mesh.domain",
        "layer.1.kh",
        "boundary.deep.head",
    }


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("format = 1", "format = 2", "Upgrade"),
        ("size = 60", "size = = 60", "line 9"),
        ("EPSG:26910", "EPSG:4326", "not a projected system"),
        ("EPSG:26910", "EPSG:1", "not a known coordinate system"),
        ('length = "m"', 'length = "day"', "units.length"),
        ("end = 2020-10-01", "end = 2018-01-01", "not after the start"),
        ('"top - 110"', '"top - 40"', "layer.3.bottom"),
        ('name = "deep"', 'name = "storage"', "Choose a new one"),
        ("steps = 4", "steps = true", "time.steps"),
        ("kv = 0.06", "", "layer.3.kv: missing"),
    ],
)
def test_bad_case(case, old, new, words):
    edit(case, (old, new))
    with pytest.raises(InputError, match=words):
        Case.load(case).check()


def test_case_saved_on_windows(case):
    (case / "gis").mkdir()
    (case / "tiles.geojson").rename(case / "gis" / "tiles.geojson")
    text = (case / "case.toml").read_text().replace('"tiles.geojson"', '"GIS\\tiles.geojson"')
    (case / "case.toml").write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    assert not any("tiles" in warning for warning in Case.load(case).check())


def test_exit_statuses(case, tmp_path):
    assert valleyflow("run", tmp_path / "nowhere").returncode == 2
    assert valleyflow("view", tmp_path).returncode == 2
    assert valleyflow("check", case, "--set", "layer.9.kh=1").returncode == 2
    assert valleyflow("run", case, "--set", "solver.max_iterations=1").returncode == 1


def test_help_loads_no_numerical_library():
    code = "import sys, valleyflow.cli; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
