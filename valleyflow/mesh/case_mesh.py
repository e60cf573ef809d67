"""The mesh of a case: read from a file, reused from earlier results, or generated."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from valleyflow.case.files import CaseFiles, file_form
from valleyflow.common.errors import InputError, gather_all, under_key
from valleyflow.common.units import LENGTH
from valleyflow.mesh.cleaning import Refinement, clean
from valleyflow.mesh.generate import triangulate
from valleyflow.mesh.overlay import Overlay
from valleyflow.mesh.sizing import NODE_AREA
from valleyflow.mesh.storage import read_mesh, write_mesh
from valleyflow.mesh.triangles import TriangleMesh
from valleyflow.version import FORMAT, VERSION

MESH_FILE = "mesh.msh"
MESH_REPORT = "mesh.json"
_MAX_NODES = 5_000_000
_POOR_ANGLE_DEGREES = 10
_NODE_COUNT_TOLERANCE = 0.03


@dataclass(frozen=True)
class CaseMesh:
    """The mesh of a case, with the record of how it was made.

    `overlay` holds the mesh and the domain that it approximates. `report` is the contents of
    mesh.json. `reused` is true if the mesh was taken from earlier results.
    """

    overlay: Overlay
    report: dict[str, Any]
    reused: bool = False

    @property
    def mesh(self) -> TriangleMesh:
        """The nodes and triangles."""
        return self.overlay.mesh

    def write(self, folder: Path) -> None:
        """Write mesh.msh and mesh.json into a folder."""
        write_mesh(self.mesh, folder / MESH_FILE)
        (folder / MESH_REPORT).write_text(json.dumps(self.report, indent=2) + "\n", "utf-8")


def obtain_mesh(files: CaseFiles, earlier: Sequence[Path]) -> CaseMesh:
    """Return the case's mesh, and warn of any shortcomings that it has.

    The mesh is read from `mesh.file` if the case gives one. Otherwise it is taken from the first
    of the `earlier` folders that holds a mesh made from the same inputs, or else generated.
    """
    meshed = _from_file(files) if files.settings.mesh.file else _from_geometry(files, earlier)
    _warn_of_shortcomings(files, meshed)
    return meshed


def _from_file(files: CaseFiles) -> CaseMesh:
    def read() -> TriangleMesh:
        with under_key("mesh.file"):
            form = file_form(files.settings.mesh.file)
            return read_mesh(files.path(form.file), form.file).renumbered()

    if files.settings.mesh.domain is not None:
        files.warn("mesh.file is given, so the other keys of [mesh] are not used.")
    mesh, frame = gather_all(read, files.frame)
    if files.assumed_crs() is not None:
        nodes = frame.transform_from(mesh.nodes, files.assumed_crs())
        mesh = TriangleMesh.from_raw(nodes, mesh.triangles)
    return CaseMesh(Overlay(mesh, mesh.polygon), _report(files, mesh))


def _from_geometry(files: CaseFiles, earlier: Sequence[Path]) -> CaseMesh:
    """Reuse or generate the mesh for the case's domain and refinements.

    If the case gives a number of nodes and no size, the size here is only a starting guess.
    """
    settings = files.settings.mesh
    guess_size = settings.size is None and settings.nodes is not None

    def largest_size() -> float:
        if guess_size:
            return np.sqrt(files.domain().area)
        return _read_size(files, settings.size, "mesh.size")

    readers = [partial(_read_refinement, files, index) for index in range(len(settings.refine))]
    domain, size, *refinements = gather_all(files.domain, largest_size, *readers)
    _warn_of_features_outside(files, domain, refinements)
    if guess_size and refinements:
        size = 4 * max(refinement.size for refinement in refinements)
    crs = files.frame().name
    inputs = _fingerprint(domain, refinements, size, settings.growth, settings.nodes, crs)
    for folder in earlier:
        if meshed := _reuse(folder, inputs, domain):
            return meshed
    if settings.nodes is None:
        mesh, details = _generate(domain, refinements, size, settings.growth)
    else:
        mesh, details = _generate_for_node_count(files, domain, refinements, size)
    report = _report(files, mesh) | details | {"inputs": inputs, "checksum": _checksum(mesh)}
    return CaseMesh(Overlay(mesh, domain), report)


def _generate(
    domain: shapely.Geometry, refinements: list[Refinement], size: float, growth: float
) -> tuple[TriangleMesh, dict[str, Any]]:
    """Return a new mesh, and the entries for its report: the size and what cleaning changed."""
    _check_node_limit(_estimate_nodes(domain, refinements, size, growth), "mesh.size")
    drawing = clean(domain, refinements, size, growth)
    return triangulate(drawing), {"cleaning": drawing.changes, "size": size}


def _generate_for_node_count(
    files: CaseFiles, domain: shapely.Geometry, refinements: list[Refinement], size: float
) -> tuple[TriangleMesh, dict[str, Any]]:
    """Scale all the sizes by one factor, so that the mesh has about `mesh.nodes` nodes.

    The factor is first fitted to the estimated count. Up to six meshes then correct it by the
    secant method, taking the count to vary as factor ** -power, and the closest is returned.
    """
    target = files.settings.mesh.nodes or 0
    growth = files.settings.mesh.growth
    _check_node_limit(target, "mesh.nodes")

    def scaled(factor: float) -> tuple[list[Refinement], float]:
        return [Refinement(r.geometry, r.size * factor) for r in refinements], size * factor

    factor = 1.0
    for _ in range(8):
        factor *= np.sqrt(_estimate_nodes(domain, *scaled(factor), growth) / target)
    power = 1.7
    attempts: list[tuple[float, float, TriangleMesh, dict[str, Any]]] = []
    for _ in range(6):
        mesh, details = _generate(domain, *scaled(factor), growth)
        miss = np.log(len(mesh.nodes) / target)
        attempts.append((miss, np.log(factor), mesh, details))
        if abs(miss) < _NODE_COUNT_TOLERANCE:
            break
        if len(attempts) > 1:
            previous_miss, previous_log_factor, _, _ = attempts[-2]
            slope = (previous_miss - miss) / (np.log(factor) - previous_log_factor)
            power = np.clip(slope, 0.8, 2.5)
        factor *= np.exp(np.clip(miss / power, -1, 1))
    miss, _, mesh, details = min(attempts, key=lambda attempt: abs(attempt[0]))
    if abs(miss) > 3 * _NODE_COUNT_TOLERANCE:
        files.warn(
            f"mesh.nodes: the nearest mesh that keeps the domain's shape has {len(mesh.nodes):,}."
        )
    return mesh, details


def _read_size(files: CaseFiles, given: float | str | None, key: str) -> float:
    """Check an edge length from the case, and return it in the units of x and y."""
    with under_key(key):
        if given is None:
            raise InputError("missing. Give the edge length to aim for.")
        size = files.units().quantity(given, LENGTH)
        if not size > 0:
            raise InputError(f"is {given}, but must be above 0. Correct it.")
        if size * files.units().metres < 1e-3:
            raise InputError(f"is {given}, which is under a millimetre. Check its unit.")
    return size / files.scale()


def _read_refinement(files: CaseFiles, index: int) -> Refinement:
    refine = files.settings.mesh.refine[index]
    key = f"mesh.refine.{index + 1}"

    def geometry() -> np.ndarray:
        with under_key(f"{key}.geometry"):
            return files.features(refine.geometry).geometry

    return Refinement(*gather_all(geometry, partial(_read_size, files, refine.size, f"{key}.size")))


def _estimate_nodes(
    domain: shapely.Geometry, refinements: list[Refinement], size: float, growth: float
) -> float:
    """Estimate the node count from the areas, and the graded bands round lines and points."""
    nodes = np.float64(domain.area) / NODE_AREA / size / size
    for refinement in refinements:
        inside = shapely.clip_by_rect(refinement.geometry, *domain.bounds)
        fine = min(refinement.size, size)
        points = shapely.get_num_coordinates(inside[shapely.get_dimensions(inside) == 0]).sum()
        extra = shapely.area(inside).sum() / fine / fine
        extra += shapely.length(inside).sum() * 2 / growth * (1 / fine - 1 / size)
        extra += points * 2 * np.pi / growth / growth * (np.log(size / fine) + fine / size - 1)
        nodes += min(extra, domain.area / fine / fine) / NODE_AREA
    return float(nodes)


def _check_node_limit(nodes: float, key: str) -> None:
    with under_key(key):
        if not nodes <= _MAX_NODES:
            raise InputError(
                f"this would make about {nodes:,.0f} nodes, and the limit is {_MAX_NODES:,}. "
                "Make the sizes larger, and check their unit."
            )


def _fingerprint(domain: shapely.Geometry, refinements: list[Refinement], *settings: object) -> str:
    """Return a hash of everything that determines the mesh, including the program's version."""
    digest = hashlib.sha256(repr((VERSION, *settings)).encode() + domain.wkb)
    for refinement in refinements:
        digest.update(repr(refinement.size).encode())
        digest.update(b"".join(shapely.to_wkb(refinement.geometry)))
    return digest.hexdigest()


def _checksum(mesh: TriangleMesh) -> str:
    return hashlib.sha256(mesh.nodes.tobytes() + mesh.triangles.astype("<i8").tobytes()).hexdigest()


def _reuse(folder: Path, inputs: str, domain: shapely.Geometry) -> CaseMesh | None:
    """Return the mesh in a folder, or None unless it is intact and has the fingerprint `inputs`."""
    try:
        report = json.loads((folder / MESH_REPORT).read_bytes())
        if report["inputs"] != inputs:
            return None
        mesh = read_mesh(folder / MESH_FILE, MESH_FILE)
        intact = report["checksum"] == _checksum(mesh)
    except (OSError, ValueError, KeyError, TypeError, InputError):
        return None
    return CaseMesh(Overlay(mesh, domain), report, reused=True) if intact else None


def _report(files: CaseFiles, mesh: TriangleMesh) -> dict[str, Any]:
    return {"format": FORMAT, "crs": files.frame().name} | mesh.quality()


def _warn_of_features_outside(
    files: CaseFiles, domain: shapely.Geometry, refinements: list[Refinement]
) -> None:
    shapely.prepare(domain)
    for number, refinement in enumerate(refinements, 1):
        outside = ~shapely.dwithin(domain, refinement.geometry, 0.02 * refinement.size)
        if outside.any():
            files.warn(
                f"mesh.refine.{number}: {outside.sum():,} of its {len(outside):,} features lie "
                "outside the domain, and refine nothing."
            )


def _warn_of_shortcomings(files: CaseFiles, meshed: CaseMesh) -> None:
    """Warn of lost detail, of a very small angle, and of a projection that distorts areas."""
    report = meshed.report
    changes = report.get("cleaning", {})
    if changes.get("parts_dropped") or changes.get("holes_filled"):
        files.warn(
            "The mesh leaves out detail finer than its size (holes filled: "
            f"{changes['holes_filled']}, parts dropped or joined: {changes['parts_dropped']}). "
            f"Its area differs from the domain's by {changes['area_change']:.3%}."
        )
    if report["min_angle"] < _POOR_ANGLE_DEGREES:
        x, y = report["min_angle_at"]
        files.warn(
            f"The mesh has an angle of {report['min_angle']:.1f} degrees at x = {x}, y = {y}."
        )
    distortion = files.frame().area_distortion(meshed.mesh.nodes.mean(axis=0))
    if abs(distortion) > 0.02:
        files.warn(
            f"{files.frame().name} changes areas here by {distortion:+.0%}, and volumes with them. "
            "Set crs to a system made for this region."
        )
