"""report.html, as an HTML parser reads it."""

import base64
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
import shapely
from builders import line

from valleyflow.postproc.store.stages import read_profile

NAME = "<script>_$\\a$ & 河</script>"


class Page(HTMLParser):
    def __init__(self, results):
        super().__init__()
        self.tags, self.sources, self.texts = set(), [], []
        self.feed((results.folder / "report.html").read_text("utf-8"))
        drawings = [base64.b64decode(source.partition(",")[2]) for source in self.sources]
        self.labels = {text for d in drawings for text in ElementTree.fromstring(d).itertext()}

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)

    def row(self, name):
        start = self.texts.index(name) + 1
        return [float(cell.replace(",", "")) for cell in self.texts[start : start + 3]]


@pytest.fixture
def valley(site):
    """400 of rain, 100 pumped, and a bent creek 500 long that takes the rest."""
    site.settings |= {"report": True, "title": NAME}
    site.settings["layer"][0]["porosity"] = 0.25
    creek = site.shapes([line((100, 50), (400, 50), (400, 250))], name=[NAME])
    site.add(NAME, "flux", rate=0.001)
    site.add("well", "well", geometry=site.shapes(shapely.Point(800, 200)), pumping=100)
    site.add("creek", "river", geometry=creek, stage=18, bed=17, conductance=2)
    site.settings["mesh"]["refine"] = [{"geometry": creek, "size": 25}]
    site.settings["particles"] = [{"name": NAME, "count": 20}]
    site.observe([(500, 200)])
    return site


@pytest.mark.parametrize("days", [None, 365])
def test_page_stands_alone_and_keeps_names_as_text(valley, days):
    if days:
        valley.transient("2021-01-01", "2022-01-01", "month", "steady")
    page = Page(valley.run())
    assert "script" not in page.tags
    assert all(source.startswith("data:") for source in page.sources)
    assert page.row("well") == [0, 100 * (days or 1), -100 * (days or 1)]
    assert {f"creek: {NAME}", "Head in layer 1", "Pumping", "Elevation (m)"} <= page.labels
    assert any(label.startswith("Travel time (") for label in page.labels)
    assert not days or {NAME, "Water year", "Head (m)"} <= page.labels


def test_what_the_maps_and_profiles_are_drawn_from(valley):
    results = valley.run()
    creek = read_profile(results.folder / "stages.nc", "creek")
    assert creek.distance == pytest.approx(creek.points.sum(axis=1) - 150)
    assert creek.inflow.sum() == pytest.approx(-300)
    with results.heads as data:
        assert data.mean_recharge.values == pytest.approx(0.001)
        most = np.argmax(data.mean_pumping.values)
        assert np.hypot(data.node_x[most] - 800, data.node_y[most] - 200) < 50


def test_water_at_rest_and_turning_the_report_off(site):
    site.add("held", "fixed_head", geometry=site.west, head=20)
    assert "Head in layer 1" in Page(site.run({"report": True})).labels
    assert not (site.run().folder / "report.html").exists()
