"""Convertible layers that end beside each other, and on obtuse triangles.

The strip is one sand with K = 5, so by Dupuit Q = K W (h1^2 - h2^2) / 2 L = h1^2 - h2^2.
"""

import meshio
import numpy as np
import pytest
import shapely
from builders import line, net, node_heads


def between_heads(site, west, east):
    site.add("west", "fixed_head", geometry=site.west, head=west)
    site.add("east", "fixed_head", geometry=site.east, head=east)


@pytest.mark.parametrize("kv", [5, 0.005])
@pytest.mark.parametrize("follows", [True, False])
@pytest.mark.parametrize("east", ["convertible", "confined"])
def test_water_crosses_a_contact(site, kv, follows, east):
    """The layers are full where one is confined, so Q = K b W dh / L = 40."""
    west = site.shapes(shapely.box(-9, -9, 480, 409), thickness=[20])
    sand = {"kh": 5, "kv": kv, "pinch_out": True}
    thickness = {"file": west, "column": "thickness", "default": 0}
    site.settings["layer"] = [
        sand | {"type": "convertible", "thickness": thickness},
        sand | {"type": east, "bottom": 0},
    ]
    site.settings["mesh"]["size"] = 20
    if follows:
        contact = site.shapes(line((480, 0), (480, 400)))
        site.settings["mesh"] |= {"size": 100, "refine": [{"geometry": contact, "size": 10}]}
    between_heads(site, *((16, 15) if east == "convertible" else (26, 25)))
    zone = {"name": "z", "geometry": site.shapes(shapely.box(-9, -9, 485, 409), name=["a"])}
    results = site.run({"zones": [zone]})
    assert net(results, "west") == pytest.approx([31 if east == "convertible" else 40], rel=0.02)
    assert results.report["zone_correction"] < 1e-3


def skewed_mesh(site, rows):
    """Triangles 100 long whose height is 400 / rows."""
    x, y = np.meshgrid(np.linspace(0, 1000, 11), np.linspace(0, 400, rows + 1))
    x[1::2, 1:-1] += 45
    corner = np.arange(x.size).reshape(x.shape)[:-1, :-1, None]
    even = np.arange(rows)[:, None, None] % 2 == 0
    lower = corner + np.where(even, [0, 1, 11], [0, 12, 11])
    upper = corner + np.where(even, [1, 12, 11], [0, 1, 12])
    points = np.column_stack([x.ravel(), y.ravel(), 0 * x.ravel()])
    cells = [("triangle", np.reshape([lower, upper], (-1, 3)))]
    meshio.write_points_cells(site.folder / "skewed.vtu", points, cells)
    site.settings["mesh"] = {"file": "skewed.vtu"}
    site.settings["layer"][0]["type"] = "convertible"


@pytest.mark.parametrize("method", ["direct", "multigrid"])
@pytest.mark.parametrize(("west", "east", "flow"), [(31, 30, 40), (18, 10, 224)])
def test_obtuse_triangles_carry_the_right_flow(site, method, west, east, flow):
    skewed_mesh(site, 16)
    between_heads(site, west, east)
    assert net(site.run({"solver.method": method}), "west") == pytest.approx([flow], rel=1e-4)


def test_obtuse_triangles_draw_no_water_from_dry_ground(site):
    """The base rises out of a pool at rest, at 8 m."""
    skewed_mesh(site, 16)
    site.settings["layer"] = [{"type": "convertible", "kh": 5, "bottom": "x / 55"}]
    site.add("west", "fixed_head", geometry=site.west, head=8)
    site.add("rain", "flux", rate=1e-9)
    x, _, head = node_heads(site.run())
    assert head == pytest.approx(np.maximum(8, x / 55), abs=0.01)
