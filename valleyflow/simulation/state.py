"""state.npz: the heads and soil water with which a run ends, and from which another may start."""

import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from valleyflow.case.columns import indices_of
from valleyflow.case.files import CaseFiles
from valleyflow.common.arrays import Floats, Objects, sum_by
from valleyflow.common.calendar import iso
from valleyflow.common.errors import InputError, under_key
from valleyflow.mesh.overlay import Overlay
from valleyflow.mesh.triangles import TriangleMesh
from valleyflow.postproc.store.layout import STATE
from valleyflow.readers.crs import parse_crs
from valleyflow.version import FORMAT

_KEY = "time.start_from"


@dataclass(frozen=True)
class State:
    """`soil` has a row of stores for each crop on each parcel, in millimetres.

    `saturated` is the wet volume of the convertible layers, in cubic metres.
    """

    mesh: TriangleMesh
    head: Floats
    points: Floats
    crops: Objects
    soil: Floats
    saturated: float

    def write(self, folder: Path, files: CaseFiles, end: float) -> None:
        """Heads are kept in metres, and places in their own system."""
        crs = files.frame().crs
        np.savez(
            folder / STATE,
            format=FORMAT,
            end=end,
            method=_method(files),
            crs=crs.to_wkt() if crs else "",
            crs_unit=files.frame().metres,
            nodes=self.mesh.nodes,
            triangles=self.mesh.triangles.astype(np.int32),
            head=self.head * files.units().metres,
            points=self.points,
            crops=self.crops.astype(str),
            soil=self.soil,
            saturated=self.saturated,
        )

    def heads_on(self, files: CaseFiles, mesh: TriangleMesh, layers: int) -> Floats:
        with under_key(_KEY):
            if self.head.shape[1] != layers:
                raise InputError(
                    f"that run has {self.head.shape[1]} layers, and this has {layers}. "
                    "Give initial_head instead."
                )
            if np.array_equal(mesh.nodes, self.mesh.nodes):
                return self.head
            beyond = mesh.polygon.difference(self.mesh.polygon).area / mesh.polygon.area
            if beyond > 0.999:
                raise InputError("that run is of another place. Check both cases' crs.")
        if beyond > 0.02:
            files.warn(
                f"{_KEY}: {beyond:.0%} of the domain is outside that run's, and takes the "
                "nearest heads."
            )
        return Overlay(self.mesh, self.mesh.polygon).interpolation(mesh.nodes) @ self.head

    def soil_of(
        self, points: Floats, crops: Objects, group: np.ndarray, area: Floats, count: int
    ) -> Floats:
        """The mean stores of groups of land, from the nearest parcel, by crop where it can."""
        nearest = self.points[KDTree(self.points).query(points)[1]]
        known = list(np.unique(self.crops))
        tree = KDTree(np.column_stack([self.points, 1e-6 * indices_of(self.crops, known)]))
        stores = self.soil[
            tree.query(np.column_stack([nearest, 1e-6 * indices_of(crops, known)]))[1]
        ]
        total = sum_by(group, area, count)
        sums = np.column_stack([sum_by(group, area * store, count) for store in stores.T])
        return sums / np.where(total > 0, total, np.nan)[:, None]


def read_state(files: CaseFiles, start: float) -> State | None:
    time = files.settings.time
    if time is None or time.start_from is None:
        return None
    with under_key(_KEY):
        choices = [f"{time.start_from}/{STATE}", f"{time.start_from}/results/{STATE}"]
        name = next((choice for choice in choices if files.find(choice)), None)
        if name is None:
            raise InputError(f"'{time.start_from}' holds no results. Run that case first.")
        try:
            with np.load(files.path(name), allow_pickle=False) as file:
                arrays = dict(file)
            if arrays["format"] > FORMAT:
                raise InputError(f"{name} is of format {arrays['format']}. Upgrade valleyflow.")
            crs = parse_crs(str(arrays["crs"])) if str(arrays["crs"]) else None
            frame = files.frame()
            factor = 1 if crs else arrays["crs_unit"] / frame.metres
            nodes, points = (frame.bring(arrays[key], crs) * factor for key in ("nodes", "points"))
            mesh = TriangleMesh(nodes, arrays["triangles"])
            head = arrays["head"] / files.units().metres
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            raise InputError(f"{name} is damaged. Run that case again.") from None
    if np.isfinite(arrays["end"]) and arrays["end"] != start:
        files.warn(
            f"{_KEY}: that run ended on {iso(float(arrays['end']))}, and this starts on "
            f"{iso(start)}."
        )
    soil = arrays["soil"]
    if len(soil) and _method(files) not in ("", arrays["method"]):
        files.warn(f"{_KEY}: that root zone had another method, so its soil water is not taken.")
        soil = soil[:0]
    saturated = float(arrays.get("saturated", np.nan))
    return State(mesh, head, points, arrays["crops"].astype(object), soil, saturated)


def _method(files: CaseFiles) -> str:
    return files.settings.rootzone.method if files.settings.rootzone else ""
