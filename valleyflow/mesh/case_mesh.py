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

MESH_FILE, MESH_REPORT = "mesh.msh", "mesh.json"
MOST_NODES = 5_000_000
_POOR_ANGLE, _NEAR_ENOUGH = 10, 0.03


@dataclass(frozen=True)
class CaseMesh:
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


def obtain_mesh(files: CaseFiles, earlier: Sequence[Path]) -> CaseMesh:
    """The case's mesh. It is taken from one of the `earlier` folders if its inputs are the same."""
    settings = files.settings.mesh
    meshed = _from_file(files) if settings.file else _from_geometry(files, settings, earlier)
    _warn(files, meshed)
    return meshed


def _from_file(files: CaseFiles) -> CaseMesh:
    def read() -> TriangleMesh:
        with under_key("mesh.file"):
            form = file_form(files.settings.mesh.file)
            return read_mesh(files.path(form.file), form.file).renumbered()

    if files.settings.mesh.domain is not None:
        files.warn("mesh.file is given, so the other keys of [mesh] are not used.")
    mesh, _ = gather_all(read, files.frame)
    return CaseMesh(Overlay(mesh, mesh.polygon), _report(files, mesh))


def _from_geometry(
    files: CaseFiles, settings: schema.MeshKeys, earlier: Sequence[Path]
) -> CaseMesh:
    sized = settings.size is not None or settings.nodes is None
    domain, size, *refinements = gather_all(
        files.domain,
        partial(_size, files, settings.size, "mesh.size")
        if sized
        else lambda: np.sqrt(files.domain().area),
        *(
            partial(_refinement, files, r, f"mesh.refine.{n}")
            for n, r in enumerate(settings.refine, 1)
        ),
    )
    _warn_of_misses(files, domain, refinements)
    if not sized and refinements:
        size = 4 * max(refinement.size for refinement in refinements)
    inputs = _fingerprint(
        domain, refinements, size, settings.growth, settings.nodes, files.frame().name
    )
    for folder in earlier:
        if meshed := _reuse(folder, inputs, domain):
            return meshed
    if settings.nodes is None:
        mesh, more = _made(domain, refinements, size, settings.growth)
    else:
        mesh, more = _aimed(files, domain, refinements, size)
    report = _report(files, mesh) | more | {"inputs": inputs, "checksum": _checksum(mesh)}
    return CaseMesh(Overlay(mesh, domain), report)


def _made(
    domain: shapely.Geometry,
    refinements: list[Refinement],
    size: float,
    growth: float,
    factor: float = 1,
) -> tuple[TriangleMesh, dict[str, Any]]:
    """The mesh for every size times a factor, and what cleaning changed."""
    scaled = [Refinement(r.geometry, r.size * factor) for r in refinements]
    _require_modest(_estimate(domain, scaled, size * factor, growth), "mesh.size")
    drawing = clean(domain, scaled, size * factor, growth)
    return triangulate(drawing), {"cleaning": drawing.changes, "size": size * factor}


def _aimed(
    files: CaseFiles, domain: shapely.Geometry, refinements: list[Refinement], size: float
) -> tuple[TriangleMesh, dict[str, Any]]:
    """The best of a few meshes, each scaled by how far those before it missed."""
    wanted, growth = files.settings.mesh.nodes or 0, files.settings.mesh.growth
    _require_modest(wanted, "mesh.nodes")
    factor, power, tries = 1.0, 1.7, []
    for _ in range(8):
        scaled = [Refinement(r.geometry, r.size * factor) for r in refinements]
        factor *= np.sqrt(_estimate(domain, scaled, size * factor, growth) / wanted)
    for _ in range(6):
        mesh, more = _made(domain, refinements, size, growth, factor)
        tries.append((np.log(len(mesh.nodes) / wanted), np.log(factor), mesh, more))
        if abs(miss := tries[-1][0]) < _NEAR_ENOUGH:
            break
        if len(tries) > 1:
            power = np.clip((tries[-2][0] - miss) / (tries[-1][1] - tries[-2][1]), 0.8, 2.5)
        factor *= np.exp(np.clip(miss / power, -1, 1))
    miss, _, mesh, more = min(tries, key=lambda attempt: abs(attempt[0]))
    if abs(miss) > 3 * _NEAR_ENOUGH:
        files.warn(
            f"mesh.nodes: the nearest mesh that keeps the domain's shape has {len(mesh.nodes):,}."
        )
    return mesh, more


def _size(files: CaseFiles, given: float | str | None, key: str) -> float:
    """An edge length, in the units of x and y."""
    with under_key(key):
        if given is None:
            raise InputError("missing. Give the edge length to aim for.")
        size = files.units().quantity(given, LENGTH)
        if not size > 0:
            raise InputError(f"is {given}, but must be above 0. Correct it.")
        if size * files.units().metres < 1e-3:
            raise InputError(f"is {given}, which is under a millimetre. Check its unit.")
    return size / files.scale()


def _refinement(files: CaseFiles, refine: schema.RefineKeys, key: str) -> Refinement:
    def geometry() -> np.ndarray:
        with under_key(f"{key}.geometry"):
            return files.features(refine.geometry).geometry

    return Refinement(*gather_all(geometry, partial(_size, files, refine.size, f"{key}.size")))


def _estimate(
    domain: shapely.Geometry, refinements: list[Refinement], size: float, growth: float
) -> float:
    """The nodes, from the areas and from the bands of growing size round lines and points."""
    nodes = np.float64(domain.area) / NODE_AREA / size / size
    for refinement in refinements:
        inside = shapely.clip_by_rect(refinement.geometry, *domain.bounds)
        fine = min(refinement.size, size)
        points = shapely.get_num_coordinates(inside[shapely.get_dimensions(inside) == 0]).sum()
        near = shapely.area(inside).sum() / fine / fine
        near += shapely.length(inside).sum() * 2 / growth * (1 / fine - 1 / size)
        near += points * 2 * np.pi / growth / growth * (np.log(size / fine) + fine / size - 1)
        nodes += min(near, domain.area / fine / fine) / NODE_AREA
    return float(nodes)


def _require_modest(nodes: float, key: str) -> None:
    with under_key(key):
        if not nodes <= MOST_NODES:
            raise InputError(
                f"this would make about {nodes:,.0f} nodes, and the limit is {MOST_NODES:,}. "
                "Make the sizes larger, and check their unit."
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


def _reuse(folder: Path, inputs: str, domain: shapely.Geometry) -> CaseMesh | None:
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


def _warn_of_misses(
    files: CaseFiles, domain: shapely.Geometry, refinements: list[Refinement]
) -> None:
    shapely.prepare(domain)
    for number, refinement in enumerate(refinements, 1):
        missing = ~shapely.dwithin(domain, refinement.geometry, 0.02 * refinement.size)
        if missing.any():
            files.warn(
                f"mesh.refine.{number}: {missing.sum():,} of its {len(missing):,} features lie "
                "outside the domain, and refine nothing."
            )


def _warn(files: CaseFiles, meshed: CaseMesh) -> None:
    report, frame = meshed.report, files.frame()
    changes = report.get("cleaning", {})
    if changes.get("parts_dropped") or changes.get("holes_filled"):
        files.warn(
            "The mesh leaves out detail finer than its size (holes filled: "
            f"{changes['holes_filled']}, parts dropped or joined: {changes['parts_dropped']}). "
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
