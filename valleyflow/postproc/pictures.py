"""Flat pictures, by Matplotlib."""

from pathlib import Path

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from valleyflow.mesh.triangles import TriangleMesh


def draw_mesh(mesh: TriangleMesh, title: str, system: str, metres: float, path: Path) -> None:
    """`system` names the coordinate system, and `metres` is the length of its unit."""
    in_kilometres = np.ptp(mesh.nodes, axis=0).max() * metres > 5000
    nodes = mesh.nodes * metres / (1000 if in_kilometres else 1)
    unit = "km" if in_kilometres else "m"
    size = np.ptp(nodes, axis=0)
    figure = Figure(np.maximum(11 * size / size.max() + 1.2, [6.5, 3]), layout="constrained")
    axes = figure.add_subplot(aspect="equal", xlabel=f"x ({unit}), {system}", ylabel=f"y ({unit})")
    weight = float(np.clip(35 / np.sqrt(len(nodes)), 0.08, 0.6))
    axes.triplot(nodes[:, 0], nodes[:, 1], mesh.triangles, color="#1f4e79", linewidth=weight)
    axes.add_collection(LineCollection(list(nodes[mesh.outline_edges]), colors="k", linewidths=0.8))
    axes.margins(0.02)
    axes.autoscale_view()
    axes.ticklabel_format(style="plain", useOffset=False)
    counts = f"{len(nodes):,} nodes, {len(mesh.triangles):,} elements"
    angle = f"smallest angle {np.degrees(mesh.angles.min()):.0f}°"
    axes.set_title(f"{title}\n{counts}, {angle}".strip(), fontsize=10, parse_math=False, wrap=True)
    figure.savefig(path, dpi=170)
