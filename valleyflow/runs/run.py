"""The jobs that can be done with a case: check it, mesh it, run it."""

import platform
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any

from valleyflow.case.files import CaseFiles
from valleyflow.case.schema import Settings
from valleyflow.common.calendar import iso
from valleyflow.common.errors import RunError
from valleyflow.common.memory import release_free_memory
from valleyflow.mesh.case_mesh import MESH_FILE, MESH_REPORT, obtain_mesh
from valleyflow.postproc.budgets.water_years import by_water_year
from valleyflow.postproc.features import write_features
from valleyflow.postproc.outputs import open_recorders
from valleyflow.postproc.recorder import OutputFolder
from valleyflow.postproc.store import layout
from valleyflow.postproc.store.folder import (
    RUN_REPORT,
    finish_commit,
    locked,
    protect_inputs,
    record_failure,
    remove_written_file,
    staging,
    write_report,
)
from valleyflow.postproc.store.spreadsheet import read_result_table, write_table
from valleyflow.runs.checkpoints import Checkpoints, checkpoint_folder
from valleyflow.runs.reading import CheckedCase, check_case, read_case
from valleyflow.simulation.model import Model
from valleyflow.simulation.state import write_state
from valleyflow.simulation.stepping import Simulation, SolvedStep
from valleyflow.version import FORMAT, VERSION

# It is told the stage of the work, how many of its parts are done, and how many there are.
Progress = Callable[[str, int, int], None]
RESULTS_FOLDER = "results"
MESH_PICTURE = "mesh.png"
_FOR_MESHING = ("format", "title", "crs", "units", "tables", "mesh")
_LIBRARIES = ("numpy", "scipy", "numba", "pyamg", "gmsh", "shapely", "pandas")


def check(document: Mapping[str, Any], folder: Path, out: Path | None = None) -> CheckedCase:
    """Build a case without solving it, reusing the mesh of its results or of those in `out`."""
    out = out or folder / RESULTS_FOLDER
    return check_case(document, folder, [checkpoint_folder(out), out, folder / RESULTS_FOLDER])


def mesh(document: Mapping[str, Any], folder: Path, out: Path) -> dict[str, Any]:
    """Write the mesh and its picture, and return its report."""
    from valleyflow.postproc.report.pictures import draw_mesh

    unused = Settings.model_fields.keys() - _FOR_MESHING
    needed = {key: value for key, value in document.items() if key not in unused}
    earlier = [out, folder / RESULTS_FOLDER]
    files, meshed = read_case(needed, folder, lambda files: (files, obtain_mesh(files, earlier)))
    _protect_inputs(files, out, [MESH_PICTURE])
    with staging(out) as stage:
        meshed.write(stage)
        draw_mesh(meshed.mesh, files.settings.title, files.frame(), stage / MESH_PICTURE)
    return meshed.report | {"reused": meshed.reused, "warnings": files.warnings}


def run(
    document: Mapping[str, Any], folder: Path, out: Path, progress: Progress, resume: bool = False
) -> None:
    """Solve a case. Its results replace those in `out` only when they are complete."""
    timings: dict[str, float] = {}
    progress("Reading and meshing", 0, 0)
    with _timed(timings, "build"):
        case = check(document, folder, out)
    model = case.model
    report = _describe(model, document) | {"timings": timings}
    with locked(out):
        finish_commit(out)
        _protect_inputs(model.files, out, [RUN_REPORT, *layout.FILES])
        try:
            with staging(out) as stage:
                checkpoints = Checkpoints(checkpoint_folder(out), model, report, resume)
                with closing(checkpoints), _timed(timings, "solve"):
                    report |= _simulate(case, checkpoints, stage, progress, timings)
                timings["solve"] = round(timings["solve"] - timings["write"], 3)
                _conclude(model, stage, report, progress)
        except RunError as error:
            record_failure(out, report | {"completed": False, "error": str(error)})
            raise
        if not model.meshed.reused:
            remove_written_file(out, MESH_PICTURE)
        checkpoints.discard()


def _protect_inputs(files: CaseFiles, out: Path, names: list[str]) -> None:
    # A case may read the mesh that an earlier run wrote; writing it again loses nothing.
    inputs = [path for path in files.inputs() if path.resolve() != (out / MESH_FILE).resolve()]
    protect_inputs(out, [*names, MESH_FILE, MESH_REPORT], inputs, "run")


def _simulate(
    case: CheckedCase,
    checkpoints: Checkpoints,
    stage: Path,
    progress: Progress,
    timings: dict[str, float],
) -> dict[str, Any]:
    """Solve every period, write the result files, and return the entries for run.json."""
    progress("Setting up the solver", 0, 0)
    model = case.model
    release_free_memory()
    simulation = Simulation(model, checkpoints)
    release_free_memory()
    simulation.begin()
    with OutputFolder(stage) as folder:
        recorders = list(open_recorders(simulation, case.outputs, folder))

        def record(step: SolvedStep) -> None:
            for recorder in recorders:
                recorder.add(step)

        for done, period in enumerate(simulation.periods(record), 1):
            with _timed(timings, "write"):
                for recorder in recorders:
                    recorder.end_period(period)
            progress(f"Solved to {iso(period.end)[:10] or 'steady state'}", done, model.periods)
        simulation.end()
        release_free_memory()
        findings = {key: value for each in recorders for key, value in each.conclude().items()}
    model.meshed.write(stage)
    write_features(model, case.outputs.zonings, stage)
    _write_water_years(model, stage)
    write_state(stage / layout.STATE, model, simulation.state)
    return {
        "periods": model.periods,
        "steps": simulation.steps,
        "iterations": simulation.iterations,
        "cuts": simulation.cuts,
        "resumed_steps": checkpoints.resumed,
        "solver": simulation.method,
        "cycles": simulation.cycles,
        **findings,
    }


def _write_water_years(model: Model, folder: Path) -> None:
    """Write each budget of a transient run again, by water year."""
    for stem in ("budget", "zone_budget", "reach_budget"):
        path = folder / f"{stem}.csv"
        if model.schedule and path.exists():
            years = by_water_year(read_result_table(path), model.files.settings.water_year_start)
            write_table(folder / f"{stem}_by_year.csv", years)


def _conclude(model: Model, stage: Path, report: dict[str, Any], progress: Progress) -> None:
    report["completed"] = True
    if model.files.settings.report:
        progress("Writing the report", 0, 0)
        release_free_memory()
        with _timed(report["timings"], "report"):
            _write_page(model, stage, report)
    report["files"] = sorted(path.name for path in stage.iterdir())
    write_report(stage / RUN_REPORT, report)


def _write_page(model: Model, stage: Path, report: dict[str, Any]) -> None:
    from valleyflow.postproc.report.run_page import write_page  # It loads Matplotlib.

    try:
        write_page(stage, report, model.meshed, model.files.frame())
    except Exception as error:  # A picture must not cost a long run its results.
        model.files.warn(f"{layout.PAGE} could not be made ({error!r}). The results are whole.")


def _describe(model: Model, document: Mapping[str, Any]) -> dict[str, Any]:
    """Return the entries of run.json that are known before solving."""
    files = model.files
    nodes, layers = model.aquifer.matrix.shape
    versions = {"valleyflow": VERSION, "python": platform.python_version()}
    return {
        "format": FORMAT,
        "completed": False,
        "title": files.settings.title,
        "versions": versions | {name: metadata.version(name) for name in _LIBRARIES},
        "case": document,
        "inputs": files.hashes(),
        "crs": files.frame().name,
        "crs_unit": files.scale(),
        "time_unit": files.units().seconds,
        "units": dict(files.settings.units),
        "start": iso(model.span[0]),
        "end": iso(model.span[1]),
        "nodes": nodes,
        "layers": layers,
        "mesh_reused": model.meshed.reused,
        "warnings": files.warnings,
    }


@contextmanager
def _timed(timings: dict[str, float], name: str) -> Iterator[None]:
    start = time.perf_counter()
    yield
    timings[name] = round(timings.get(name, 0) + time.perf_counter() - start, 6)
