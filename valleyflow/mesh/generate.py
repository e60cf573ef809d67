"""Triangulation of a cleaned drawing by Gmsh.

Gmsh runs in a child process, so that a crash or a hang in it cannot take the program down.
"""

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
_MIN_SECONDS = 60
_SECONDS_PER_NODE = 0.005


def triangulate(drawing: Drawing) -> TriangleMesh:
    """Return a mesh that fills the drawing's faces and contains all its vertices and edges.

    A large drawing is meshed in parts, several at a time. Raises RunError if Gmsh fails, hangs or
    leaves a gap.
    """
    domain = shapely.coverage_union_all(drawing.faces)
    samples, expected_nodes = drawing.size.samples(domain)
    jobs = split_into_jobs(drawing, samples, expected_nodes)
    timeout = _MIN_SECONDS + _SECONDS_PER_NODE * expected_nodes.sum() / len(jobs)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        parts = list(pool.map(partial(_mesh_job, samples=samples, timeout=timeout), jobs))
    first_node = np.cumsum([0, *(len(nodes) for nodes, _ in parts)])
    triangles = np.vstack([local + first_node[n] for n, (_, local) in enumerate(parts)])
    mesh = TriangleMesh.from_raw(np.vstack([nodes for nodes, _ in parts]), triangles)
    if abs(mesh.areas.sum() / domain.area - 1) > 1e-6 or mesh.areas.min() <= 0:
        x, y = shapely.symmetric_difference(domain, mesh.polygon).point_on_surface().coords[0]
        raise RunError(
            f"Gmsh left the domain unfilled near x = {x:.0f}, y = {y:.0f}. "
            "Try a slightly different size, or simplify the features there."
        )
    return mesh.renumbered()


def _mesh_job(drawing: Drawing, samples: Floats, timeout: float) -> tuple[Floats, Integers]:
    """Return the nodes and triangles that Gmsh makes for one drawing, or one part of it."""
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
    node_of_vertex = KDTree(nodes, balanced_tree=False).query(vertices - origin)[1]
    nodes += origin
    nodes[node_of_vertex] = vertices
    return nodes, triangles


def _describe_faces(drawing: Drawing) -> list[dict[str, list]]:
    """Describe each face as Gmsh wants it: by loops of signed edge tags, and what is embedded.

    Tags count from 1. The embedded items are the points and edges that bound no face.
    """
    linework = drawing.linework
    rings, face_of_ring = shapely.get_rings(drawing.faces, return_index=True)
    segments, ring = segments_of(rings)
    ends = _indices_in(as_complex(linework.vertices), as_complex(segments))
    edge = _indices_in(as_complex(np.sort(linework.edges)), as_complex(np.sort(ends)))
    tags = (edge + 1) * np.where(linework.edges[edge, 0] == ends[:, 0], 1, -1)
    faces: list[dict[str, list]] = [{"loops": [], "embedded": []} for _ in drawing.faces]
    loops = np.split(tags, np.flatnonzero(np.diff(ring)) + 1)
    for face, loop in zip(face_of_ring, loops, strict=True):
        faces[face]["loops"].append(loop.tolist())

    free_points = np.setdiff1d(np.arange(len(linework.vertices)), linework.edges)
    free_edges = np.setdiff1d(np.arange(len(linework.edges)), edge)
    places = linework.vertices[free_points], linework.segments[free_edges].mean(axis=1)
    for dimension, free in enumerate([free_points, free_edges]):
        tree = shapely.STRtree(shapely.points(places[dimension]))
        containing, item = tree.query(drawing.faces, "contains")
        for face in np.unique(containing):
            embedded_tags = free[item[containing == face]] + 1
            faces[face]["embedded"].append((dimension, embedded_tags.tolist()))
    return faces


def _indices_in(known: np.ndarray, wanted: np.ndarray) -> Integers:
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
    messages = child.stderr.decode(errors="replace").strip().splitlines()
    reason = messages[-1] if messages else "it crashed"
    if "shared object" in reason:
        raise RunError(f"Gmsh cannot start ({reason}). {install_advice(GMSH_LIBRARIES)}")
    raise RunError(f"Gmsh failed: {reason}. Try a slightly different size.")
