"""The mesh of a case: read from a file, reused from earlier results, or made."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from valleyflow.case import schema
from valleyflow.case.files import Files, file_form
from valleyflow.case.units import LENGTH
from valleyflow.errors import InputError, gather_all, under_key
from valleyflow.mesh.cleaning import Refinement, clean
from valleyflow.mesh.generate import triangulate
from valleyflow.mesh.overlay import Overlay
from valleyflow.mesh.sizing import NODE_AREA
from valleyflow.mesh.storage import read_mesh, write_mesh
from valleyflow.mesh.triangles import TriangleMesh
from valleyflow.version import FORMAT, VERSION

MESH_FILE, MESH_REPORT = "mesh.msh", "mesh.json"
MOST_NODES = 20_000_000
_POOR_ANGLE = 10


@dataclass(frozen=True)
class Meshed:
    """A mesh with the domain that it stands for, and the contents of mesh.json."""

    overlay: Overlay
    report: dict[str, Any]
    reused: bool = False

    @property
    def mesh(self) -> TriangleMesh:
        return self.overlay.mesh

    def write(self, folder: Path) -> None:
        write_mesh(self.mesh, folder / MESH_FILE)
        (folder / MESH_REPORT).write_text(json.dumps(self.report, indent=2) + "\n", "utf-8")


def obtain_mesh(files: Files, earlier: Sequence[Path]) -> Meshed:
    """The case's mesh. It is taken from one of the `earlier` folders if its inputs are the same."""
    settings = files.settings.mesh
    meshed = _from_file(files) if settings.file else _from_geometry(files, settings, earlier)
    _warn(files, meshed)
    return meshed


def _from_file(files: Files) -> Meshed:
    def read() -> TriangleMesh:
        with under_key("mesh.file"):
            form = file_form(files.settings.mesh.file)
            return read_mesh(files.path(form.file), form.file).renumbered()

    if files.settings.mesh.domain is not None:
        files.warn("mesh.file is given, so the other keys of [mesh] are not used.")
    mesh, _ = gather_all(read, files.frame)
    return Meshed(Overlay(mesh, mesh.polygon), _report(files, mesh))


def _from_geometry(files: Files, settings: schema.Mesh, earlier: Sequence[Path]) -> Meshed:
    domain, size, *refinements = gather_all(
        files.domain,
        partial(_size, files, settings.size, "mesh.size"),
        *(
            partial(_refinement, files, r, f"mesh.refine.{n}")
            for n, r in enumerate(settings.refine, 1)
        ),
    )
    _warn_of_misses(files, domain, refinements)
    inputs = _fingerprint(domain, refinements, size, settings.growth, files.frame().name)
    for folder in earlier:
        if meshed := _reuse(folder, inputs, domain):
            return meshed
    _require_modest_size(domain, refinements, size, settings.growth)
    drawing = clean(domain, refinements, size, settings.growth)
    mesh = triangulate(drawing)
    report = _report(files, mesh) | {"cleaning": drawing.changes, "inputs": inputs}
    return Meshed(Overlay(mesh, domain), report | {"checksum": _checksum(mesh)})


def _size(files: Files, given: float | str | None, key: str) -> float:
    """An edge length, in the units of x and y."""
    with under_key(key):
        if given is None:
            raise InputError("missing. Give the edge length to aim for.")
        size = files.units().quantity(given, LENGTH)
        if not size > 0:
            raise InputError(f"is {given}, but must be above 0. Correct it.")
    return size / files.scale()


def _refinement(files: Files, refine: schema.Refine, key: str) -> Refinement:
    def geometry() -> np.ndarray:
        with under_key(f"{key}.geometry"):
            return files.features(refine.geometry).geometry

    return Refinement(*gather_all(geometry, partial(_size, files, refine.size, f"{key}.size")))


def _require_modest_size(
    domain: shapely.Geometry, refinements: list[Refinement], size: float, growth: float
) -> None:
    """Estimate the nodes from the areas, and from the bands of growing size beside the lines."""
    nodes = domain.area / (NODE_AREA * size**2)
    for refinement in refinements:
        inside = shapely.clip_by_rect(refinement.geometry, *domain.bounds)
        nodes += shapely.area(inside).sum() / (NODE_AREA * refinement.size**2)
        nodes += shapely.length(inside).sum() * 2 / (NODE_AREA * refinement.size * growth)
    with under_key("mesh.size"):
        if nodes > MOST_NODES:
            raise InputError(
                f"these sizes would make about {nodes:,.0f} nodes, and the limit is "
                f"{MOST_NODES:,}. Make them larger, and check their unit."
            )


def _fingerprint(domain: shapely.Geometry, refinements: list[Refinement], *rest: object) -> str:
    digest = hashlib.sha256(repr((VERSION, *rest)).encode() + domain.wkb)
    for refinement in refinements:
        digest.update(
            repr(refinement.size).encode() + b"".join(shapely.to_wkb(refinement.geometry))
        )
    return digest.hexdigest()


def _checksum(mesh: TriangleMesh) -> str:
    return hashlib.sha256(mesh.nodes.tobytes() + mesh.triangles.astype("<i8").tobytes()).hexdigest()


def _reuse(folder: Path, inputs: str, domain: shapely.Geometry) -> Meshed | None:
    try:
        report = json.loads((folder / MESH_REPORT).read_bytes())
        if report["inputs"] != inputs:
            return None
        mesh = read_mesh(folder / MESH_FILE, MESH_FILE)
        intact = report["checksum"] == _checksum(mesh)
    except (OSError, ValueError, KeyError, TypeError, InputError):
        return None
    return Meshed(Overlay(mesh, domain), report, reused=True) if intact else None


def _report(files: Files, mesh: TriangleMesh) -> dict[str, Any]:
    return {"format": FORMAT, "crs": files.frame().name} | mesh.quality()


def _warn_of_misses(files: Files, domain: shapely.Geometry, refinements: list[Refinement]) -> None:
    shapely.prepare(domain)
    for number, refinement in enumerate(refinements, 1):
        missing = ~shapely.dwithin(domain, refinement.geometry, 0.02 * refinement.size)
        if missing.any():
            files.warn(
                f"mesh.refine.{number}: {missing.sum():,} of its {len(missing):,} features lie "
                "outside the domain, and refine nothing."
            )


def _warn(files: Files, meshed: Meshed) -> None:
    report, frame = meshed.report, files.frame()
    changes = report.get("cleaning", {})
    if changes.get("parts_dropped") or changes.get("holes_filled"):
        files.warn(
            f"The mesh leaves out detail finer than its size: {changes['holes_filled']} holes and "
            f"{changes['parts_dropped']} parts of the domain. "
            f"Its area differs from the domain's by {changes['area_change']:.3%}."
        )
    if report["min_angle"] < _POOR_ANGLE:
        x, y = report["min_angle_at"]
        files.warn(
            f"The mesh has an angle of {report['min_angle']:.1f} degrees at x = {x}, y = {y}."
        )
    if abs(distortion := frame.area_distortion(meshed.mesh.nodes.mean(axis=0))) > 0.02:
        files.warn(
            f"{frame.name} changes areas here by {distortion:+.0%}, and volumes with them. "
            "Set crs to a system made for this region."
        )
