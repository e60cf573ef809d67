"""The script that calls Gmsh. `generate` runs it in a child process."""

import os
import pickle
import sys
from typing import Any

import gmsh
import numpy as np

OPTIONS = {
    "General.Terminal": 0,
    "General.NumThreads": 1,  # With more, Gmsh 4.15 can deadlock on a background view.
    "Geometry.AutoCoherence": 0,
    "Mesh.Algorithm": 6,
    "Mesh.MeshSizeExtendFromBoundary": 0,
    "Mesh.MeshSizeFromPoints": 0,
    "Mesh.LcIntegrationPrecision": 1,
    "Mesh.Renumber": 0,
}


def add_geometry(vertices: np.ndarray, edges: np.ndarray, faces: list[dict[str, Any]]) -> None:
    """Give Gmsh the points, lines and faces, which it takes only one at a time.

    Each edge is limited to two nodes, so that it stays a single edge of the mesh.
    """
    geometry = gmsh.model.geo
    for tag, (x, y) in enumerate(vertices.tolist(), 1):
        geometry.addPoint(x, y, 0, tag=tag)
    for tag, (start, end) in enumerate((edges + 1).tolist(), 1):
        geometry.addLine(start, end, tag)
        geometry.mesh.setTransfiniteCurve(tag, 2)
    for tag, face in enumerate(faces, 1):
        geometry.addPlaneSurface([geometry.addCurveLoop(loop) for loop in face["loops"]], tag)
    geometry.synchronize()
    for tag, face in enumerate(faces, 1):
        for dimension, items in face["embedded"]:
            gmsh.model.mesh.embed(dimension, items, 2, tag)


def set_sizes(samples: np.ndarray) -> None:
    """Set the background mesh, from x, y and size at triangles' corners, shaped (n, 3, 3)."""
    x, y, size = np.moveaxis(samples, 2, 0)
    view = gmsh.view.add("sizes")
    gmsh.view.addListData(view, "ST", len(x), np.hstack([x, y, np.zeros_like(x), size]).ravel())
    field = gmsh.model.mesh.field.add("PostView")
    gmsh.model.mesh.field.setNumber(field, "ViewTag", view)
    gmsh.model.mesh.field.setAsBackgroundMesh(field)


def extract_mesh() -> dict[str, np.ndarray]:
    """Return Gmsh's nodes, and its triangles as indices into them.

    Gmsh promises neither an order for its nodes nor tags without gaps.
    """
    tags, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    node_of_tag = np.zeros(int(tags.max()) + 1, np.int64)
    node_of_tag[tags] = np.arange(len(tags))
    triangles = node_of_tag[gmsh.model.mesh.getElementsByType(2)[1]].reshape(-1, 3)
    return {"nodes": coordinates.reshape(-1, 3)[:, :2], "triangles": triangles}


def main() -> None:
    """Mesh the pickled job on standard input, and save it in the file that the argument names."""
    job = pickle.load(sys.stdin.buffer)
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    for name, value in OPTIONS.items():
        gmsh.option.setNumber(name, value)
    add_geometry(job["vertices"], job["edges"], job["faces"])
    set_sizes(job["sizes"])
    gmsh.model.mesh.generate(2)
    np.savez(sys.argv[1], **extract_mesh())  # type: ignore[arg-type]
    os._exit(0)  # Freeing a large model takes seconds.


if __name__ == "__main__":
    main()
