"""Filling a drawing with triangles. Gmsh runs in a child process, where it can do no harm."""

import os
import pickle
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import shapely
from scipy.spatial import KDTree

from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.errors import RunError
from valleyflow.common.planar import as_complex, segments_of
from valleyflow.common.system import GMSH_LIBRARIES, install_advice
from valleyflow.mesh.cleaning import Drawing
from valleyflow.mesh.tiling import split_into_jobs
from valleyflow.mesh.triangles import TriangleMesh

_WORKER = Path(__file__).with_name("gmsh_worker.py")
_LEAST_SECONDS, _SECONDS_PER_NODE = 60, 0.005


def triangulate(drawing: Drawing) -> TriangleMesh:
    domain = shapely.coverage_union_all(drawing.faces)
    samples, expected = drawing.size.samples(domain)
    jobs = split_into_jobs(drawing, samples, expected)
    timeout = _LEAST_SECONDS + _SECONDS_PER_NODE * expected.sum() / len(jobs)
    fill = partial(_fill, samples=samples, timeout=timeout)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        parts = list(pool.map(fill, jobs))
    firsts = np.cumsum([0, *(len(nodes) for nodes, _ in parts)])
    triangles = np.vstack([triangles + firsts[n] for n, (_, triangles) in enumerate(parts)])
    mesh = TriangleMesh.tidy(np.vstack([nodes for nodes, _ in parts]), triangles)
    if abs(mesh.areas.sum() / domain.area - 1) > 1e-6 or mesh.areas.min() <= 0:
        x, y = shapely.symmetric_difference(domain, mesh.polygon).point_on_surface().coords[0]
        raise RunError(
            f"Gmsh left the domain unfilled near x = {x:.0f}, y = {y:.0f}. "
            "Try a slightly different size, or simplify the features there."
        )
    return mesh.renumbered()


def _fill(drawing: Drawing, samples: Floats, timeout: float) -> tuple[Floats, Integers]:
    vertices = drawing.linework.vertices
    origin = vertices.mean(axis=0).round()  # Gmsh's tolerances suit coordinates near zero.
    job = {
        "vertices": vertices - origin,
        "edges": drawing.linework.edges,
        "faces": _describe_faces(drawing),
        "sizes": drawing.size.background(vertices, samples) - np.append(origin, 0),
    }
    nodes, triangles = _run_gmsh(job, timeout)
    # Tiles are joined where their vertices are equal to the last digit, which the shift may spoil.
    drawn = KDTree(nodes, balanced_tree=False).query(vertices - origin)[1]
    nodes += origin
    nodes[drawn] = vertices
    return nodes, triangles


def _describe_faces(drawing: Drawing) -> list[dict[str, list]]:
    """Each face as Gmsh wants it: loops of signed edge tags, and what is embedded in it."""
    linework = drawing.linework
    rings, face_of_ring = shapely.get_rings(drawing.faces, return_index=True)
    segments, ring = segments_of(rings)
    ends = _find(as_complex(linework.vertices), as_complex(segments))
    edge = _find(as_complex(np.sort(linework.edges)), as_complex(np.sort(ends)))
    tags = (edge + 1) * np.where(linework.edges[edge, 0] == ends[:, 0], 1, -1)
    faces: list[dict[str, list]] = [{"loops": [], "embedded": []} for _ in drawing.faces]
    for face, loop in zip(
        face_of_ring, np.split(tags, np.flatnonzero(np.diff(ring)) + 1), strict=True
    ):
        faces[face]["loops"].append(loop.tolist())

    loose_points = np.setdiff1d(np.arange(len(linework.vertices)), linework.edges)
    loose_edges = np.setdiff1d(np.arange(len(linework.edges)), edge)
    places = linework.vertices[loose_points], linework.segments[loose_edges].mean(axis=1)
    for dimension, loose in enumerate([loose_points, loose_edges]):
        tree = shapely.STRtree(shapely.points(places[dimension]))
        face_of, item = tree.query(drawing.faces, "contains")
        for face in np.unique(face_of):
            faces[face]["embedded"].append((dimension, (loose[item[face_of == face]] + 1).tolist()))
    return faces


def _find(known: np.ndarray, wanted: np.ndarray) -> Integers:
    order = np.argsort(known)
    return order[np.searchsorted(known, wanted, sorter=order)]


def _run_gmsh(job: dict[str, object], timeout: float) -> tuple[np.ndarray, np.ndarray]:
    with tempfile.TemporaryDirectory(prefix="valleyflow-") as folder:
        result = Path(folder) / "mesh.npz"
        command = [sys.executable, "-P", str(_WORKER), str(result)]
        try:
            child = subprocess.run(
                command, input=pickle.dumps(job), capture_output=True, timeout=timeout
            )
        except subprocess.TimeoutExpired:
            raise RunError(
                f"Gmsh did not finish in {timeout:.0f} s. Try a slightly different size."
            ) from None
        if child.returncode == 0:
            with np.load(result) as arrays:
                return arrays["nodes"], arrays["triangles"]
    reason = (child.stderr.decode(errors="replace").strip().splitlines() or ["it crashed"])[-1]
    if "shared object" in reason:
        raise RunError(f"Gmsh cannot start ({reason}). {install_advice(GMSH_LIBRARIES)}")
    raise RunError(f"Gmsh failed: {reason}. Try a slightly different size.")
