"""The commands that show results and hand them to other programs: view and export."""

from pathlib import Path
from typing import Annotated

import typer

import valleyflow
from valleyflow.cli import terminal
from valleyflow.cli.options import Changes, Parameters, case_folder, load_case
from valleyflow.common.errors import InputError, suggest


def view(
    folder: Annotated[Path, typer.Argument(metavar="RESULTS", help="A folder of results.")],
    screenshot: Annotated[
        Path | None, typer.Option(metavar="FILE.png", help="Write a picture, or a .gif animation.")
    ] = None,
    date: Annotated[
        str | None, typer.Option(help="The date to show.", show_default="the last")
    ] = None,
    exaggeration: Annotated[
        float | None, typer.Option(help="The factor on heights.", show_default="to fit")
    ] = None,
    show: Annotated[
        str, typer.Option(help="head, drawdown, depth (to water) or subsidence.")
    ] = "head",
    layer: Annotated[int, typer.Option(help="Take off the layers above this one.")] = 1,
    section: Annotated[
        str | None, typer.Option(metavar="X1,Y1,X2,Y2", help="Cut the model along this line.")
    ] = None,
    paths: Annotated[bool, typer.Option("--paths", help="Draw the pathlines too.")] = False,
    edges: Annotated[bool, typer.Option("--edges", help="Draw the mesh too.")] = False,
    profile: Annotated[
        str | None,
        typer.Option(
            metavar="BOUNDARY", help="Instead, draw its water surface against the ground."
        ),
    ] = None,
) -> None:
    """Show the aquifer in 3D. With no display, write a picture."""
    results = valleyflow.Results(folder)
    if profile is not None:
        for_3d = {
            "--exaggeration": exaggeration,
            "--show": None if show == "head" else show,
            "--layer": None if layer == 1 else layer,
            "--section": section,
            "--paths": paths or None,
            "--edges": edges or None,
        }
        terminal.warn_of_unused(for_3d, "with --profile")
        terminal.say(f"The picture is {results.profile(profile, screenshot, date=date)}")
        return
    picture = results.view(
        screenshot,
        date=date,
        show=show,
        layer=layer,
        exaggeration=exaggeration,
        section=section,
        edges=edges,
        paths=paths,
    )
    if picture:
        terminal.say(f"The picture is {picture}")


def export(
    folder: Annotated[Path, typer.Argument(metavar="CASE|RESULTS", help="A case, or its results.")],
    to: Annotated[
        str,
        typer.Option(
            metavar="FORMAT", help="modflow6 or pest; or paraview, geopackage or geotiff."
        ),
    ],
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Where to write.", show_default="FORMAT, within"),
    ] = None,
    date: Annotated[str | None, typer.Option(help="The date of the heads.")] = None,
    cell_size: Annotated[
        float | None, typer.Option(help="For geotiff, in the units of x and y.")
    ] = None,
    changes: Changes = None,
    parameters: Parameters = None,
) -> None:
    """Write a case for MODFLOW 6 or PEST++, or its results for ParaView or a GIS."""
    from valleyflow.api import CASE_EXPORTS
    from valleyflow.results import RESULT_EXPORTS

    formats = CASE_EXPORTS + RESULT_EXPORTS
    if to not in formats:
        raise InputError(f"--to: there is no format '{to}'. {suggest(to, formats)}")
    for_cases = {"--set": changes or None, "--parameters": parameters}
    unused = {"--date": date} if to in CASE_EXPORTS else for_cases
    for_geotiff = {} if to == "geotiff" else {"--cell-size": cell_size}
    terminal.warn_of_unused({**unused, **for_geotiff}, f"with --to {to}")
    with terminal.progress_bar() as progress:
        progress("Exporting", 0, 0)
        if to in CASE_EXPORTS:
            terminal.list_warnings(load_case(folder, changes, parameters).export(to, out))
            out = out or case_folder(folder) / to
        else:
            out = valleyflow.Results(folder).export(to, out, date=date, cell_size=cell_size)
    terminal.say(f"The files are in {out}")
