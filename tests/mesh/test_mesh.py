"""Cleaning, meshing and overlays, on made-up shapes and on real basins."""

import json

import meshio
import numpy as np
import pytest
import shapely
from builders import line, net

from valleyflow import Case, InputError, RunError
from valleyflow.mesh import generate
from valleyflow.mesh.cleaning import Refinement, clean
from valleyflow.mesh.domain import clip
from valleyflow.mesh.generate import triangulate
from valleyflow.mesh.overlay import Overlay

BOX = shapely.box(0, 0, 2000, 1000)


def make_mesh(domain, size, *refinements, growth=0.2):
    """Mesh a domain, with refinements given as pairs of geometry and size."""
    features = [Refinement(np.atleast_1d(geometry), fine) for geometry, fine in refinements]
    return triangulate(clean(domain, features, size, growth))


def length_on_edges(mesh, stream, tolerance=1e-6):
    """Return the total length of the mesh's edges that lie on a line."""
    ends = mesh.nodes[mesh.edges]
    edges = shapely.linestrings(ends)
    return shapely.length(edges[shapely.covers(stream.buffer(tolerance), edges)]).sum()


def assert_good(mesh, domain):
    quality = mesh.quality()
    assert quality["area"] == pytest.approx(domain.area, rel=0.01)
    assert quality["min_angle"] > 10
    assert quality["share_under_25_degrees"] < 0.01


def test_streams_are_clipped_joined_and_become_edges():
    streams = [line((-300, 100), (900, 520), (2400, 480)), line((500, 1200), (1100, 80))]
    mesh = make_mesh(BOX, 150, (streams, 25))
    assert_good(mesh, BOX)
    assert mesh.areas.sum() == pytest.approx(BOX.area)
    for stream in streams:
        inside = stream.intersection(BOX).length
        assert length_on_edges(mesh, stream) == pytest.approx(inside, rel=1e-6)
    crossing = shapely.intersection(*streams)
    assert shapely.multipoints(mesh.nodes).distance(crossing) < 1e-6


def test_wells_become_nodes_even_beside_a_stream_or_each_other():
    wells = shapely.points([(700.5, 506), (1500, 300), (1504, 303), (3, 800)])
    mesh = make_mesh(BOX, 150, (line((0, 500), (2000, 500)), 40), (wells, 30))
    assert_good(mesh, BOX)
    assert shapely.distance(shapely.multipoints(mesh.nodes), wells).max() == 0


def test_size_grows_as_asked_from_lines_and_fills_polygons():
    stream = line((0, 200), (2000, 200))
    pond = shapely.box(1200, 600, 1700, 900)
    mesh = make_mesh(BOX, 100, (stream, 10), (pond, 20), growth=0.15)
    edges = shapely.linestrings(mesh.nodes[mesh.edges])
    middles = shapely.centroid(edges)
    stream_size = 10 + 0.15 * shapely.distance(stream, middles)
    pond_size = 20 + 0.15 * shapely.distance(pond, middles)
    ratio = shapely.length(edges) / np.minimum(stream_size, pond_size).clip(max=100)
    assert np.median(ratio) == pytest.approx(1, abs=0.1)
    assert ratio.min() > 0.5 and ratio.max() < 1.5
    assert length_on_edges(mesh, pond.exterior) == pytest.approx(pond.length)


@pytest.mark.parametrize(
    ("domain", "parts", "holes"),
    [
        (
            BOX.difference(shapely.box(500, 300, 900, 700)).union(shapely.box(2500, 0, 3000, 500)),
            2,
            1,
        ),
        (BOX.difference(shapely.box(500, 300, 560, 360)), 1, 1),
        (BOX.difference(shapely.box(1000, -1, 1008, 1001)), 2, 0),
        (BOX.difference(shapely.box(1000, 12, 1060, 1001)), 1, 0),
        (shapely.box(0, 0, 2000, 10), 1, 0),
        (shapely.box(0, 0, 30, 20), 1, 0),
        (
            BOX.difference(shapely.box(500, 200, 1500, 800)).union(
                shapely.box(800, 400, 1200, 600)
            ),
            2,
            1,
        ),
    ],
    ids=["hole and island", "small hole", "slot", "neck", "strip", "tiny", "island in a lake"],
)
def test_shape_of_the_domain_survives(domain, parts, holes):
    mesh = make_mesh(domain, 150)
    assert_good(mesh, domain)
    assert mesh.part_of_node.max() + 1 == parts
    assert shapely.get_num_interior_rings(shapely.get_parts(mesh.polygon)).sum() == holes
    assert mesh.polygon.area == pytest.approx(mesh.areas.sum())


@pytest.mark.parametrize("seed", range(6))
def test_tangled_lines_give_good_triangles_and_exact_lengths(seed):
    random = np.random.default_rng(seed)
    starts = random.uniform([-200, -200], [2200, 1200], (12, 1, 2))
    streams = shapely.linestrings(
        starts + random.normal(0, 10 ** random.uniform(0.5, 2.2), (12, 60, 2)).cumsum(axis=1)
    )
    turn = np.linspace(0, 2 * np.pi, 400, endpoint=False)
    radius = 900 + random.normal(0, 12, 400)
    domain = shapely.Polygon(np.c_[1000 + radius * np.cos(turn), 500 + radius * np.sin(turn)])
    mesh = make_mesh(domain, 120, (streams, 35))
    assert_good(mesh, domain)
    overlay = Overlay(mesh, domain)
    inside = clip(domain, streams, 1)
    assert overlay.shares(inside, 1).sum(axis=1) == pytest.approx(shapely.length(inside))


def test_large_mesh_made_in_tiles_is_whole_and_keeps_its_features():
    domain = BOX.difference(shapely.box(900, 400, 1100, 600))
    stream = line((0, 20), (1003, 260), (1900, 990))
    well = shapely.Point(499, 700)
    mesh = make_mesh(domain, 6.5, (stream, 4), (well, 2))
    assert len(mesh.nodes) > 50_000
    assert_good(mesh, domain)
    outline = shapely.linestrings(mesh.nodes[mesh.outline_edges])
    assert shapely.length(outline).sum() == pytest.approx(domain.length)
    assert length_on_edges(mesh, stream) == pytest.approx(stream.length)
    assert shapely.multipoints(mesh.nodes).distance(well) == 0


def test_detail_finer_than_the_size_adds_few_nodes():
    stream = line((0, 500), (2000, 520))
    plain = make_mesh(BOX, 150, (stream, 40))
    dense = make_mesh(shapely.segmentize(BOX, 0.5), 150, (shapely.segmentize(stream, 0.3), 40))
    assert len(dense.nodes) < 1.1 * len(plain.nodes)


def test_shares_have_the_moments_of_their_features():
    mesh = make_mesh(BOX, 170)
    ring = shapely.Point(1000, 500).buffer(400, 64).difference(shapely.Point(900, 450).buffer(150))
    for dimension, shape in enumerate(
        [shapely.Point(123, 456), line((5, 7), (1900, 930), (40, 800)), ring]
    ):
        shares = Overlay(mesh, BOX).shares(np.array([shape]), dimension)
        assert shares.sum() == pytest.approx([1, shape.length, shape.area][dimension])
        assert (shares @ mesh.nodes)[0] / shares.sum() == pytest.approx(shape.centroid.coords[0])


def test_mesh_is_reused_until_its_inputs_change(site):
    site.add("held", "fixed_head", head=1)
    assert not site.case().mesh()["reused"]
    assert site.run({"layer.1.kh": 9}).report["mesh_reused"]
    assert not site.run({"mesh.size": 60}).report["mesh_reused"]
    path = site.folder / site.settings["mesh"]["domain"]
    path.write_text(path.read_text().replace("1000", "1100"))
    assert not site.run({"mesh.size": 60}).report["mesh_reused"]
    (site.folder / "results" / "mesh.msh").write_text("damaged")
    assert not site.run({"mesh.size": 60}).report["mesh_reused"]


def test_mesh_needs_only_its_own_section_and_reads_back(site):
    report = Case({"crs": "local", "mesh": site.settings["mesh"]}, site.folder).mesh()
    written = meshio.read(site.folder / "results" / "mesh.msh", "gmsh")
    assert len(written.points) == report["nodes"]
    assert len(written.cells_dict["triangle"]) == report["elements"]
    assert json.loads((site.folder / "results" / "mesh.json").read_text())["min_angle"] > 25
    site.add("rain", "flux", rate=0.001)
    site.add("west", "fixed_head", geometry=site.west, head=0)
    assert net(site.run({"mesh": {"file": "results/mesh.msh"}}), "west") == pytest.approx([-400])


def test_unreadable_mesh_and_absurd_size(site):
    (site.folder / "bad.msh").write_text("not a mesh")
    with pytest.raises(InputError, match=r"bad\.msh cannot be read"):
        site.case({"mesh": {"file": "bad.msh"}}).mesh()
    with pytest.raises(InputError, match=r"about [\d,]+ nodes"):
        site.case({"mesh.size": 0.01}).mesh()


@pytest.mark.parametrize(
    ("domain", "size", "streams", "fine"),
    [
        ("tyler_forks/active_area", 300, "tyler_forks/NHDFlowline", 60),
        ("mississippi/MERAS_Extent", 10_000, "mississippi/flowlines", 800),
        ("central_valley/Alluvial_Bnd", 6000, "central_valley/CVHM_streams", 2000),
        ("andes/catchment", 500, "andes/river_network", 100),
    ],
)
def test_real_basins(data, tmp_path, domain, size, streams, fine):
    mesh = {
        "domain": f"{domain}.shp",
        "size": size,
        "refine": [{"geometry": f"{streams}.shp", "size": fine}],
    }
    report = Case({"mesh": mesh}, data / "messy_gis").mesh(tmp_path)
    assert abs(report["cleaning"]["area_change"]) < 0.01
    assert report["min_angle"] > 10
    assert report["share_under_25_degrees"] < 0.01


def test_gmsh_cannot_hang_the_program(site, monkeypatch):
    sleeper = site.folder / "sleeper.py"
    sleeper.write_text("import time\ntime.sleep(600)")
    monkeypatch.setattr(generate, "_WORKER", sleeper)
    monkeypatch.setattr(generate, "_MIN_SECONDS", 0)
    with pytest.raises(RunError, match="Gmsh did not finish"):
        site.case().mesh()


def test_a_hairline_between_two_parts_is_closed_and_adds_no_nodes():
    mesh = make_mesh(BOX.difference(shapely.box(1000, -1, 1000.05, 1001)), 150)
    assert mesh.part_of_node.max() == 0
    assert len(mesh.nodes) < 1.3 * len(make_mesh(BOX, 150).nodes)


def test_a_speck_is_dropped_and_not_moved():
    pond = shapely.box(200, 200, 500, 500)
    speck = shapely.Polygon([(1200, 600), (1202, 600), (1201, 600.01)])
    changes = clean(BOX, [Refinement(np.array([pond, speck]), 100)], 200, 0.2).changes
    assert changes["largest_line_shift"] == pytest.approx(0, abs=1e-6)
    assert changes["features_dropped"] == 1
