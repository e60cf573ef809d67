"""The commands that make, check and run one case: init, run, mesh, check and demand."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from valleyflow.cli import terminal
from valleyflow.cli.options import CasePath, Changes, Parameters, Scenario, case_folder, load_case
from valleyflow.common.errors import InputError

ResultsOut = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Where to write.", show_default="CASE/results")
]


def init(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="Where to make the case.")],
    domain: Annotated[Path | None, typer.Option(metavar="FILE", help="A basin's outline.")] = None,
    streams: Annotated[Path | None, typer.Option(metavar="FILE", help="Its streams.")] = None,
    dem: Annotated[Path | None, typer.Option(metavar="FILE", help="Its land surface.")] = None,
    dem_unit: Annotated[
        str | None,
        typer.Option(help="The unit of the DEM's heights.", show_default="its own, or m"),
    ] = None,
    crs: Annotated[
        str | None, typer.Option(help="The true system of files that name none or a wrong one.")
    ] = None,
    example: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Or copy sacramento, tule, panoche or kesterson."),
    ] = None,
) -> None:
    """Make a first case for a basin, which runs as it is, or copy an example."""
    from valleyflow.cli.examples import copy_example
    from valleyflow.cli.starter import start_case

    given = {"domain": domain, "streams": streams, "dem": dem}
    sources = {role: path for role, path in given.items() if path is not None}
    if example is not None and not sources and crs is None and dem_unit is None:
        copy_example(example, folder)
    elif example is None and domain is not None:
        if dem is None:
            terminal.warn_of_unused({"--dem-unit": dem_unit}, "without --dem")
        terminal.list_warnings(start_case(folder, sources, crs, dem_unit))
    else:
        raise InputError("give --domain FILE for a basin of your own, or else only --example NAME.")
    command = f"valleyflow run {shlex.quote(str(folder))}"
    terminal.say(f"The case is {folder / 'case.toml'}. To run it: {command}")


def run(
    case: CasePath,
    out: ResultsOut = None,
    changes: Changes = None,
    parameters: Parameters = None,
    scenario: Scenario = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on from the last checkpoint.")
    ] = False,
) -> None:
    """Mesh a case, solve its root zone and flow, and write the results."""
    with terminal.progress_bar(to_resume="add --resume to the command") as progress:
        loaded = load_case(case, changes, parameters, scenario)
        results = loaded.run(out, resume=resume, progress=progress)
    terminal.summarise_run(results.report, out or case_folder(case) / "results")


def mesh(
    case: CasePath,
    out: ResultsOut = None,
    changes: Changes = None,
    nodes: Annotated[
        int | None, typer.Option(help="Scale every size to about so many nodes.")
    ] = None,
) -> None:
    """Make the mesh alone, and draw it."""
    with terminal.progress_bar() as progress:
        progress("Meshing", 0, 0)
        node_target = {} if nodes is None else {"mesh.nodes": nodes}
        report = load_case(case, changes).with_changes(node_target).mesh(out)
    terminal.summarise_mesh(report, out or case_folder(case) / "results")
    if nodes is not None:
        terminal.say(f"To run on it, add nodes = {nodes} under [mesh].")


def check(case: CasePath, changes: Changes = None) -> None:
    """List every problem in the input, without solving."""
    with terminal.progress_bar() as progress:
        progress("Reading and meshing", 0, 0)
        warnings = load_case(case, changes).check()
    terminal.list_warnings(warnings)
    terminal.say("The case has no problems.")


def demand(
    case: CasePath,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where to write.", show_default="CASE/demand")
    ] = None,
    unit: Annotated[
        str | None, typer.Option(help="A unit of volume, like acre-ft.", show_default="the case's")
    ] = None,
    changes: Changes = None,
) -> None:
    """Work out pumping and recharge by field, crop and district, with no aquifer."""
    with terminal.progress_bar() as progress:
        balance = load_case(case, changes).demand(out, unit=unit, progress=progress)
    terminal.summarise_demand(balance)
