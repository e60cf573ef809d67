"""The jobs that can be done with a case: check it, mesh it, run it."""

import platform
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar

from valleyflow.case import schema
from valleyflow.case.cache import BuildCache
from valleyflow.case.document import check_format
from valleyflow.case.files import CaseFiles
from valleyflow.case.validate import salvage
from valleyflow.common.calendar import iso
from valleyflow.common.errors import InputError, RunError
from valleyflow.mesh.case_mesh import MESH_FILE, MESH_REPORT, obtain_mesh
from valleyflow.postproc.recorder import Output
from valleyflow.postproc.store import layout
from valleyflow.postproc.store.folder import (
    RUN_REPORT,
    finish_moving_in,
    locked,
    protect_inputs,
    record_failure,
    remove_own,
    staging,
    write_report,
)
from valleyflow.runs.recording import open_recorders, write_features, write_water_years
from valleyflow.simulation.build import Model, build_model, require_level
from valleyflow.simulation.checkpoints import Checkpoints, checkpoint_folder
from valleyflow.simulation.stepping import Simulation
from valleyflow.version import FORMAT, VERSION

Progress = Callable[[str, int, int], None]
Built = TypeVar("Built")
RESULTS_FOLDER, MESH_PICTURE = "results", "mesh.png"
_FOR_MESHING = ("format", "title", "crs", "units", "tables", "mesh")
_LIBRARIES = ("numpy", "scipy", "numba", "pyamg", "gmsh", "shapely", "pandas")


def check(document: Mapping[str, Any], folder: Path, out: Path | None = None) -> Model:
    """The model of a case, or all its faults."""
    out = out or folder / RESULTS_FOLDER
    earlier = [checkpoint_folder(out), out, folder / RESULTS_FOLDER]
    model = read_case(document, folder, lambda files: build_model(files, earlier))
    require_level(model)
    return model


def mesh(document: Mapping[str, Any], folder: Path, out: Path) -> dict[str, Any]:
    """Write the mesh and its picture, and return its report."""
    from valleyflow.postproc.report.pictures import draw_mesh

    unused = schema.Settings.model_fields.keys() - _FOR_MESHING
    needed = {key: value for key, value in document.items() if key not in unused}
    earlier = [out, folder / RESULTS_FOLDER]
    files, meshed = read_case(needed, folder, lambda files: (files, obtain_mesh(files, earlier)))
    _spare(files, out, [MESH_PICTURE])
    with staging(out) as stage:
        meshed.write(stage)
        draw_mesh(meshed.mesh, files.settings.title, files.frame(), stage / MESH_PICTURE)
    return meshed.report | {"reused": meshed.reused, "warnings": files.warnings}


def run(
    document: Mapping[str, Any], folder: Path, out: Path, progress: Progress, resume: bool = False
) -> None:
    timings: dict[str, float] = {}
    progress("Reading and meshing", 0, 0)
    with _timed(timings, "build"):
        model = check(document, folder, out)
    report = _describe(model, document) | {"timings": timings}
    with locked(out):
        finish_moving_in(out)
        _spare(model.files, out, [RUN_REPORT, *layout.FILES])
        try:
            with staging(out) as stage:
                with closing(Checkpoints(checkpoint_folder(out), model, report, resume)) as journal:
                    report |= _simulate(model, journal, stage, progress, timings)
                _conclude(model, stage, report, progress)
        except RunError as error:
            record_failure(out, report | {"completed": False, "error": str(error)})
            raise
        if not model.meshed.reused:
            remove_own(out, MESH_PICTURE)
        journal.discard()


def _conclude(model: Model, stage: Path, report: dict[str, Any], progress: Progress) -> None:
    report["completed"] = True
    if model.files.settings.report:
        progress("Writing the report", 0, 0)
        with _timed(report["timings"], "report"):
            _write_page(model, stage, report)
    report["files"] = sorted(path.name for path in stage.iterdir())
    write_report(stage / RUN_REPORT, report)


def read_case(
    document: Mapping[str, Any],
    folder: Path,
    build: Callable[[CaseFiles], Built],
    cache: BuildCache | None = None,
) -> Built:
    """Build from what is sound in a case, so that its other faults are found as well."""
    check_format(document)
    settings, problems = salvage(schema.Settings, dict(document))
    try:
        built = build(CaseFiles(settings, folder, cache))
    except InputError as error:
        keys = {problem.key for problem in problems}
        problems += [problem for problem in error.faults if problem.key not in keys]
    if problems:
        raise InputError(*problems)
    return built


def _spare(files: CaseFiles, out: Path, names: list[str]) -> None:
    # A case may read the mesh that an earlier run wrote; writing it again loses nothing.
    inputs = [path for path in files.inputs() if path.resolve() != (out / MESH_FILE).resolve()]
    protect_inputs(out, [*names, MESH_FILE, MESH_REPORT], inputs, "run")


def _simulate(
    model: Model, journal: Checkpoints, stage: Path, progress: Progress, timings: dict[str, float]
) -> dict[str, Any]:
    progress("Setting up the solver", 0, 0)
    with _timed(timings, "solve"):
        simulation = Simulation(model, journal)
        simulation.begin()
        with Output(stage) as output:
            recorders = list(open_recorders(simulation, output))
            simulation.watchers += [recorder.add for recorder in recorders]
            for done, period in enumerate(simulation, 1):
                with _timed(timings, "write"):
                    for recorder in recorders:
                        recorder.record(period)
                progress(f"Solved to {iso(period.end)[:10] or 'steady state'}", done, model.periods)
            summary = {key: v for recorder in recorders for key, v in recorder.conclude().items()}
        model.meshed.write(stage)
        write_features(model, stage)
        write_water_years(model, stage)
        model.state(simulation.head).write(stage, model.files, model.span[1])
    timings["solve"] = round(timings["solve"] - timings["write"], 3)
    counts = {
        "periods": model.periods,
        "steps": simulation.steps,
        "iterations": simulation.iterations,
    }
    counts |= {"cuts": simulation.cuts, "resumed_steps": journal.resumed}
    return counts | {"solver": simulation.method, "cycles": simulation.solver.cycles} | summary


def _write_page(model: Model, stage: Path, report: dict[str, Any]) -> None:
    from valleyflow.postproc.report.run_page import write_page  # It loads Matplotlib.

    try:
        write_page(stage, report, model.meshed.report, model.files.frame())
    except Exception as error:  # A picture must not cost a long run its results.
        model.files.warn(f"{layout.PAGE} could not be made ({error!r}). The results are whole.")


def _describe(model: Model, document: Mapping[str, Any]) -> dict[str, Any]:
    files, (nodes, layers) = model.files, model.aquifer.network.shape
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
