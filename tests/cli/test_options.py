"""Options that would have no effect, and names that Matplotlib would take for mathematics."""

import pytest
from typer.testing import CliRunner

from valleyflow import InputError
from valleyflow.cli.app import app


def valleyflow(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


def test_an_example_takes_no_unit_for_its_dem(tmp_path):
    with pytest.raises(InputError, match="only --example"):
        valleyflow("init", tmp_path / "x", "--example", "tule", "--dem-unit", "ft")
    assert not (tmp_path / "x").exists()


def test_dollar_signs_in_pictures_and_options_with_no_effect(site):
    name = r"ditch $_$ and \$^$"
    site.settings["title"] = name
    site.add(name, "river", geometry=site.west, stage=10, width=5, resistance=1)
    site.case().mesh()
    folder = site.run().folder
    assert "--layer has no effect" in valleyflow("view", folder, "--profile", name, "--layer", 2)
    assert (folder / "profile.png").exists()
    said = valleyflow("export", folder, "--to", "geopackage", "--set", "layer.1.kh=1")
    assert "--set has no effect" in said
