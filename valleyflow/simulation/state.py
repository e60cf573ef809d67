"""state.npz: the named arrays with which a run ends, and from which another may start.

The aquifer and the root zone hand over theirs in fixed units and with their places, so that they
serve on any mesh. Whatever else a process carries between steps is kept as it is.
"""

import zipfile
from pathlib import Path

import numpy as np

from valleyflow.aquifer.initial_heads import aquifer_state
from valleyflow.case.files import CaseFiles
from valleyflow.common.calendar import iso
from valleyflow.common.errors import InputError, under_key
from valleyflow.fem.solution import (
    HEAD,
    LEVEL_SUFFIX,
    PLACE_SUFFIX,
    SUBSIDENCE,
    VOLUME_SUFFIX,
    State,
)
from valleyflow.mesh.basin import Basin
from valleyflow.mesh.overlay import Overlay
from valleyflow.mesh.triangles import TriangleMesh
from valleyflow.readers.crs import parse_crs
from valleyflow.rootzone.sharing import ACCOUNT_STATE
from valleyflow.rootzone.soil_state import NO_SOIL_STATE
from valleyflow.simulation.model import Model
from valleyflow.version import FORMAT

STATE_FILE = "state.npz"
_KEY = "time.start_from"
_REQUIRED = {HEAD, "end", "triangles", *NO_SOIL_STATE}
_PROCESS_PREFIX = "process."


def write_state(path: Path, model: Model, state: State) -> None:
    """Write the `state` after the last step, with the root zone's and the mesh."""
    files = model.files
    mesh = model.meshed.mesh
    crs = files.frame().crs
    arrays = NO_SOIL_STATE | {
        "format": FORMAT,
        "end": model.span[1],
        "method": _method(files),
        "crs": crs.to_wkt() if crs else "",
        "crs_unit": files.frame().metres,
        "units": _unit_sizes(files),
        "nodes": mesh.nodes,
        "triangles": mesh.triangles.astype(np.int32),
    }
    head = state[HEAD].reshape(model.aquifer.matrix.shape)
    arrays |= aquifer_state(model.layers.basin, model.aquifer.convertible, head)
    if model.root_zone and model.schedule:
        arrays |= model.root_zone.final_state(state)
    carried = [name for name in state if name not in (HEAD, *ACCOUNT_STATE)]
    arrays |= {_PROCESS_PREFIX + name: state[name] for name in carried}
    np.savez(path, **arrays)  # type: ignore[arg-type]


def read_state(files: CaseFiles, start: float) -> State:
    """Return the arrays that time.start_from names, with places in this case's frame, or none."""
    time = files.settings.time
    if time is None or time.start_from is None:
        return {}
    with under_key(_KEY):
        saved = _load(files, time.start_from)
    if np.isfinite(saved["end"]) and saved["end"] != start:
        files.warn(
            f"{_KEY}: that run ended on {iso(float(saved['end']))}, and this starts on "
            f"{iso(start)}."
        )
    if len(saved["soil"]) and _method(files) not in ("", saved["method"]):
        files.warn(f"{_KEY}: that root zone had another method, so its soil water is not taken.")
        saved |= NO_SOIL_STATE
    return saved


def process_state(basin: Basin, saved: State) -> State:
    """Return what a saved run's processes carried, as far as it serves on this mesh."""
    prefixed = [name for name in saved if name.startswith(_PROCESS_PREFIX)]
    state = {name.removeprefix(_PROCESS_PREFIX): saved[name] for name in prefixed}
    if not state:
        return {}
    nodes = basin.mesh().nodes
    if np.array_equal(saved["nodes"], nodes) and list(saved["units"]) == _unit_sizes(basin.files):
        return state
    factor = saved["units"][0] / basin.files.units().metres
    factors = {LEVEL_SUFFIX: factor, VOLUME_SUFFIX: factor**3, PLACE_SUFFIX: 1}
    kept = {
        name: values * own
        for suffix, own in factors.items()
        for name, values in state.items()
        if name.endswith(suffix)
    }
    if SUBSIDENCE in state:
        earlier = TriangleMesh(saved["nodes"], saved["triangles"])
        to_nodes = Overlay(earlier, earlier.polygon).interpolation(nodes)
        kept[SUBSIDENCE] = factor * (to_nodes @ state[SUBSIDENCE])
    warn_of_unused_state(basin.files, state, kept)
    return kept


def warn_of_unused_state(files: CaseFiles, saved: State, taken: State) -> None:
    """Warn of the entries that another run has handed over, and this one has no place for.

    What follows a "|" in a name only tells entries apart, and is not shown.
    """
    unused = [name for name, values in saved.items() if name not in taken and np.any(values)]
    if unused:
        shown = dict.fromkeys(name.partition("|")[0] for name in unused)
        files.warn(
            f"{_KEY}: this case has another mesh, other land or other names than that run, so it "
            f"does not take over {', '.join(shown)}."
        )


def _load(files: CaseFiles, folder: str) -> State:
    choices = [f"{folder}/{STATE_FILE}", f"{folder}/results/{STATE_FILE}"]
    name = next((choice for choice in choices if files.find(choice)), None)
    if name is None:
        raise InputError(f"'{folder}' holds no results. Run that case first.")
    try:
        with np.load(files.path(name), allow_pickle=False) as file:
            saved = dict(file)
        if saved["format"] > FORMAT:
            raise InputError(f"{name} is of format {saved['format']}. Upgrade valleyflow.")
        if not saved.keys() >= _REQUIRED:
            raise KeyError
        crs = parse_crs(str(saved["crs"])) if str(saved["crs"]) else None
        frame = files.frame()
        factor = 1 if crs else saved["crs_unit"] / frame.metres
        places = ["nodes", "points", *(key for key in saved if key.endswith(PLACE_SUFFIX))]
        return saved | {key: frame.transform_from(saved[key], crs) * factor for key in places}
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        raise InputError(f"{name} is damaged. Run that case again.") from None


def _method(files: CaseFiles) -> str:
    return files.settings.rootzone.method if files.settings.rootzone else ""


def _unit_sizes(files: CaseFiles) -> list[float]:
    return [files.units().metres, files.units().seconds]
