"""Studies whose runs fail, the file that errors name, and the numbering of changed entries."""

from unittest.mock import Mock

import numpy as np
import pytest
from builders import grid_mesh

from valleyflow import Case, InputError, RunError
from valleyflow.cli import main
from valleyflow.studies import worker


@pytest.fixture
def strip(site):
    """A strip whose head at its east end is 10 + 5000 times the rain."""
    site.settings["mesh"] = grid_mesh(site, 10)
    site.add("west", "fixed_head", geometry=site.west, head=10)
    site.add("rain", "flux", rate=0.001)
    wells = site.table("name,x,y,threshold\nend,1000,200,5")
    site.settings["observations"] = {"wells": wells, "heads": site.table("name,head\nend,14")}
    return site


@pytest.fixture
def fail_when(monkeypatch):
    """Make the solver fail in each run whose parameters, as a list of numbers, meet a condition."""
    simulate = worker.simulate

    def arrange(condition):
        def failing(case, with_map):
            if condition([each.numbers[0] for each in case.parameters]):
                raise RunError("No convergence.")
            return simulate(case, with_map)

        monkeypatch.setattr(worker, "simulate", failing)

    return arrange


@pytest.mark.parametrize(
    ("command", "status"), [("scenarios a", 1), ("scenarios", 0), ("sweep", 1)]
)
def test_the_exit_status_is_1_if_only_the_base_runs(strip, fail_when, monkeypatch, command, status):
    strip.settings["parameter"] = [{"name": "k", "sets": "layer.1.kh", "bounds": [1, 9]}]
    strip.settings["scenario"] = [
        {"name": "a", "set": {"boundary.rain.rate": "lost.tif"}},
        {"name": "b", "remove": "boundary.rain"},
    ]
    fail_when(lambda numbers: numbers != [5])
    name, *rest = command.split()
    monkeypatch.setattr(Case, "load", lambda _: strip.case())
    monkeypatch.setattr("sys.argv", ["valleyflow", name, "case", *rest, "--workers", "1"])
    monkeypatch.setattr("valleyflow.cli.app.gc", Mock())  # Its settings would outlast the test.
    with pytest.raises(SystemExit) as ended:
        main()
    assert ended.value.code == status
    assert ",failed," in (strip.folder / name / "runs.csv").read_text()


@pytest.mark.parametrize("study", ["calibrate", "ensemble"])
def test_a_study_in_which_only_the_unchanged_case_runs_is_an_error(strip, fail_when, study):
    strip.settings["parameter"] = [{"name": "k", "sets": "layer.1.kh", "bounds": [1, 9]}]
    fail_when(lambda numbers: numbers != [5])
    options = {"members": 2} if study == "ensemble" else {}
    with pytest.raises(RunError, match=r"Every .* failed.*No convergence"):
        getattr(strip.case(), study)(workers=1, **options)


def test_an_ensemble_says_that_failures_may_bias_it(strip, fail_when):
    strip.settings["parameter"] = [{"name": "k", "sets": "layer.1.kh", "bounds": [1, 9]}]
    fail_when(lambda numbers: numbers[0] < 5)
    assert "too narrow" in strip.case().ensemble(members=8, workers=1).report["warnings"][0]


@pytest.mark.parametrize("most", [-1, 0])
def test_safe_yield_with_no_run_to_go_by_is_an_error(strip, fail_when, most):
    fail_when(lambda numbers: numbers[0] > most)
    with pytest.raises(RunError, match="No convergence"):
        strip.case().safe_yield(keys="boundary.rain.rate")


def test_safe_yield_says_when_a_failure_sets_it(strip, fail_when):
    fail_when(lambda numbers: numbers[0] > 1.5)
    report = strip.case().safe_yield(keys="boundary.rain.rate").report
    assert report["factor"] == pytest.approx(1.5, abs=1e-3)
    assert "not by a threshold" in report["warnings"][0]


def test_derivative_runs_name_the_parameter_that_they_move(strip, fail_when):
    strip.settings["parameter"] = [
        {"name": "k", "sets": "layer.1.kh"},
        {"name": "m", "multiplies": "boundary.rain.rate"},
    ]
    fail_when(lambda numbers: numbers[1] > 1)
    runs = strip.case({"calibration.iterations": 0}).calibrate(workers=1).tables["runs"]
    names = [name for name in runs["run"] if name.startswith("iteration")]
    assert [name[-3:] for name in names] == ["(k)", "(m)", "(m)"]


@pytest.mark.parametrize("study", ["sweep", "calibrate"])
def test_parameters_whose_names_differ_only_in_case_are_refused(strip, study):
    strip.settings["parameter"] = [{"name": name, "value": 2, "bounds": [1, 3]} for name in "kK"]
    with pytest.raises(InputError, match="cannot tell this name from 'k'"):
        getattr(strip.case(), study)(workers=1)


def test_removals_count_entries_as_the_case_does_and_parameters_follow_theirs(tmp_path):
    settings = {
        "layer": [{"thickness": 1, "kh": number} for number in range(1, 12)],
        "parameter": [
            {"name": "deep", "multiplies": "layer.11.kh"},
            {"name": "gone", "multiplies": ["layer.9.kh", "layer[2].kh"]},
            {"name": "held", "sets": "layer.11.thickness"},
        ],
        "scenario": [
            {"name": "thin", "remove": ["layer.9", "layer.10"], "set": {"layer.9.thickness": 4}}
        ],
        "mesh": {"file": "grid.vtu"},
        "aquifer": {"top": 0},
    }
    thin = Case(settings, tmp_path).with_scenario("thin").settings
    assert [layer["kh"] for layer in thin["layer"]] == [*np.arange(1, 9), 11]
    deep, gone, held = thin["parameter"]
    assert (deep["multiplies"], gone["multiplies"]) == ("layer.9.kh", ["layer.2.kh"])
    assert (held["sets"], thin["layer"][8]["thickness"]) == ([], 4)


def test_problems_name_the_file_that_the_case_came_from(strip):
    file = strip.folder / "wet.toml"
    file.touch()
    case = Case.load(file)
    case.settings = strip.settings
    with pytest.raises(InputError, match=r"^wet\.toml: layer\.1\.kj: ") as raised:
        case.with_changes({"layer.1.kj": 1}).run()
    (fault,) = raised.value.faults
    assert (fault.key, str(fault)) == ("layer.1.kj", f"wet.toml: layer.1.kj: {fault.message}")
    with pytest.raises(InputError, match=r"^wet\.toml: parameter\."):
        case.safe_yield(keys="boundary.rain.rat")
    case.settings["scenario"] = [
        {"name": "a", "set": {"boundary.rain.rate": "lost.tif"}},
        {"name": "b", "remove": "layer.7"},
    ]
    assert case.check()[0].startswith("wet.toml: scenario.b")
    runs = case.scenarios(names="a", workers=1).tables["runs"]
    assert runs["error"][1].startswith("wet.toml: boundary.rain.rate")
