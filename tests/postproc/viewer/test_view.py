"""The 3D view. Two layers, 20 and 10 thick, have the head 20 - x / 50 and then 10 - x / 100."""

import numpy as np
import pytest
from builders import line
from PIL import Image

from valleyflow import InputError
from valleyflow.postproc.viewer.options import ViewOptions
from valleyflow.postproc.viewer.scene import Scene
from valleyflow.postproc.viewer.window import Controls


@pytest.fixture
def results(site):
    site.settings["layer"] = [{"thickness": b, "kh": 5, "kv": 1, "porosity": 0.2} for b in (20, 10)]
    site.add(
        "west", "fixed_head", geometry=site.west, layers=[1, 2], head={"monthly": [20, 10] * 6}
    )
    site.add("east", "fixed_head", geometry=site.east, layers=[1, 2], head=0)
    creek = site.shapes(line((100, 300), (900, 300)))
    site.add("creek", "river", geometry=creek, stage=5, bed=-5, conductance=1e-9)
    site.transient("2021-01-01", "2021-03-01", "month", 12, storativity=0)
    return site.run({"particles": [{"name": "g", "count": 9, "depth": 0.5}]})


def drawn(plotter, name="values"):
    """The points of all that is coloured by an array, with x and y as in the case."""
    parts = [mesh for mesh in plotter.meshes if name in mesh.array_names]
    points = np.vstack([part.points for part in parts]) + np.array([500, 200, 0])
    return *points.T, np.concatenate([part[name] for part in parts])


@pytest.mark.parametrize(
    ("show", "level", "sign"), [("head", 0, 1), ("drawdown", 12, -1), ("depth", 20, -1)]
)
def test_a_cut_and_peeled_model(results, show, level, sign):
    plotter = results.plotter(show=show, layer=2, section="0,0,1000,400", exaggeration=3)
    x, y, z, values = drawn(plotter)
    assert values == pytest.approx(level + sign * (10 - x / 100), abs=1e-3)
    assert (z.min(), z.max(), (y - 0.4 * x).min()) == pytest.approx((-30, 0, 0), abs=1e-3)


def test_a_stream_gains_where_the_head_is_above_its_stage(results):
    x, *_, gain = drawn(results.plotter(), "gain")
    assert set(gain[x[::2] < 450]) == {1} and set(gain[x[::2] > 550]) == {-1}


def test_controls(results):
    plotter = results.plotter()
    plotter.clear()
    controls = Controls(
        Scene(results.folder, ViewOptions(section=(0, 100, 1000, 100)), plotter, fixed_colours=True)
    )
    controls.set_period(1.2)
    controls.set_exaggeration(2)
    controls.set_cut(50)
    controls.next_quantity()
    controls.toggle("paths")
    x, y, z, values = drawn(plotter)
    assert values == pytest.approx(12 - (20 - x / 50), abs=1e-3)
    assert (y.min(), z.max()) == pytest.approx((200, 40), abs=1e-3)
    assert drawn(plotter, "years")[-1].max() == pytest.approx(59 / 365.25)


def test_animation(results):
    with Image.open(results.view(results.folder / "heads.gif")) as animation:
        assert animation.n_frames == 2


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"show": "haed"}, "Did you mean 'head'"),
        ({"layer": 3}, "from 1 to 2"),
        ({"section": "1,2"}, "X1,Y1,X2,Y2"),
        ({"section": (0, 900, 1000, 900)}, "does not cross"),
    ],
)
def test_bad_options(results, options, words):
    with pytest.raises(InputError, match=words):
        results.view(**options)
