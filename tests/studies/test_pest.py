"""The export to PEST++. The real programs are tried if they are on the PATH."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from builders import grid_mesh

from valleyflow import Case

X = np.arange(200, 1001, 200)
# The head above the fixed one is rain (1000 x - x^2 / 2) / T, with T = 100.
RISE_PER_RAIN = (1000 * X - X**2 / 2) / 100


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"needs {program} on the PATH")


def export(site, parameters, iterations=3):
    """Export a strip whose heads were measured under 0.001 of rain, with 2 added to all."""
    site.observe([(x, 200) for x in X])
    rows = [f"o{n},{head}" for n, head in enumerate(12 + 0.001 * RISE_PER_RAIN)]
    heads = site.table("\n".join(["name,head", *rows]))
    file = site.folder / "Ana's wet year.toml"
    file.write_text(
        f"""crs = "local"
        mesh.file = "{grid_mesh(site, 20)["file"]}"
        aquifer.top = 20
        layer = [{{ thickness = 20, kh = 5 }}]
        boundary = [
            {{ name = "west", type = "fixed_head", geometry = "{site.west}", head = "10+logger" }},
            {{ name = "rain", type = "flux", rate = 0.001 }},
        ]
        observations = {{ wells = "{site.settings["observations"]["wells"]}", heads = "{heads}" }}
        calibration.iterations = {iterations}
        parameter = [{parameters}]
        """,
        "utf-8",
    )
    assert Case.load(file).export("pest", site.folder / "to pest") == []
    return site.folder / "to pest"


def run(folder, *command):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    subprocess.run(command, cwd=folder, env=os.environ | {"PATH": path}, check=True)


def section(folder, title):
    text = (folder / "case.pst").read_text().split(f"* {title}\n")[1]
    return [line.split() for line in text.split("\n*")[0].splitlines()]


def test_the_command_needs_no_quotes_and_runs_the_file_that_was_exported(site):
    folder = export(site, '{ name = "logger", value = 0 }')
    assert (folder / "run").is_dir()
    (folder / "parameters.csv").write_text("name,value\nlogger,3\n")
    (command,) = section(folder, "model command line")
    run(folder, sys.executable, "-m", *command)
    found = pd.read_csv(folder / "run" / "targets.csv")["simulated"]
    assert found.to_numpy() == pytest.approx(13 + 0.001 * RISE_PER_RAIN, abs=0.01)


def test_names_starts_bounds_and_priors_suit_pest(site):
    folder = export(
        site,
        """{ name = "logger", value = 0, bounds = [-8, 0], prior = 5 },
        { name = "p_logger", value = 1e12, log = true },
        { name = "kñ", value = 2, bounds = [0, 4] }""",
    )
    rows = section(folder, "parameter data")
    value, low, high = np.array([row[3:6] for row in rows], float).T
    assert ((low <= value) & (value <= high) & (value * low * high != 0)).all()
    assert value == pytest.approx([0, 1e12, 2], abs=1e-5)
    deviations = (folder / "prior.unc").read_text().splitlines()[1:-1]
    assert deviations == ["p_logger 5", "p_logger_ 0.5", "k_ 1"]


@needs("pestpp-glm")
def test_pestpp_glm_fits_a_parameter_that_starts_at_zero(site):
    folder = export(site, '{ name = "logger", value = 0, prior = 1 }', iterations=1)
    with (folder / "case.pst").open("a") as control:  # The problem is linear, so one step will do.
        control.write("++lambdas(1e-6)\n++lambda_scale_fac(1)\n")
    run(folder, "pestpp-glm", "case.pst")
    # Five measurements say 2 and the prior says 0, all with the same weight.
    fitted = float((folder / "case.par").read_text().splitlines()[1].split()[1])
    assert fitted == pytest.approx(2 * 5 / 6, abs=0.02)


@needs("pestpp-ies")
def test_pestpp_ies_draws_from_the_priors(site):
    folder = export(
        site,
        """{ name = "logger", value = 0, prior = 2 },
        { name = "k", sets = "layer.1.kh", log = true, prior = 0.1 }""",
    )
    control = (folder / "case.pst").read_text().replace("\n3 0.005", "\n-1 0.005")
    # Only the draws matter here, so a copy of one run's results stands in for the model.
    (command,) = section(folder, "model command line")
    (folder / "same.csv").write_text("name,simulated,\n" + "head,12,\n" * len(X))
    control = control.replace(" ".join(command), "cp same.csv run/targets.csv")
    (folder / "case.pst").write_text(control + "++ies_num_reals(30)\n")
    run(folder, "pestpp-ies", "case.pst")
    draws = pd.read_csv(folder / "case.0.par.csv").rename(columns=str.lower)
    assert draws["p_logger"].std() == pytest.approx(2, rel=0.4)
    assert np.log10(draws["k"]).std() == pytest.approx(0.1, rel=0.4)
