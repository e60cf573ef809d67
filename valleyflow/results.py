"""The results of a run, as pandas, xarray and PyVista objects."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from valleyflow.common.errors import InputError, suggest
from valleyflow.postproc.store.folder import (
    RUN_REPORT,
    default_folder,
    finish_moving_in,
    read_report,
    staging,
)
from valleyflow.postproc.store.layout import HEADS, STAGES, TABLES
from valleyflow.postproc.store.spreadsheet import read_result_table
from valleyflow.version import FORMAT

if TYPE_CHECKING:
    import pyvista
    import xarray

    from valleyflow.postproc.viewer.view import View

RESULT_EXPORTS = ("paraview", "geopackage", "geotiff")


class _Table:
    """The CSV file that is named like the attribute, read each time that it is asked for."""

    def __set_name__(self, owner: type, stem: str) -> None:
        self._stem = stem

    def __get__(self, results: "Results", owner: type) -> pd.DataFrame:
        if results is None:  # As when help() looks at the class.
            return self
        return read_result_table(results._path(f"{self._stem}.csv"))


class Results:
    """The complete results in a folder, or in the `results` folder of a case."""

    budget = _Table()
    budget_by_year = _Table()
    hydrographs = _Table()
    residuals = _Table()
    thresholds = _Table()
    targets = _Table()
    zone_budget = _Table()
    zone_budget_by_year = _Table()
    reach_budget = _Table()
    reach_budget_by_year = _Table()
    streamflow = _Table()
    diversion_budget = _Table()
    gauge_flows = _Table()
    shortfalls = _Table()
    rootzone_budget = _Table()
    channel_budget = _Table()
    endpoints = _Table()
    pathlines = _Table()
    sources = _Table()

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        finish_moving_in(self.folder)
        if not (self.folder / RUN_REPORT).exists() and (self.folder / "results").is_dir():
            self.folder /= "results"
            finish_moving_in(self.folder)
        self.report: dict[str, Any] = read_report(self.folder)
        """The contents of run.json."""
        if not self.report.get("completed"):
            found = "holds a run that did not finish" if self.report else "holds no results"
            raise InputError(f"{self.folder} {found}. Make some with: valleyflow run CASE")
        if self.report.get("format") != FORMAT:
            raise InputError(
                f"{self.folder} holds results of format {self.report.get('format')}, and this "
                f"valleyflow reads format {FORMAT}. Upgrade valleyflow."
            )

    def __repr__(self) -> str:
        return f"Results({str(self.folder)!r})"

    @property
    def heads(self) -> "xarray.Dataset":
        """heads.nc, read as it is used. Close it, or use `with`, before running again."""
        import xarray

        return xarray.open_dataset(self._path(HEADS))

    def lines(self) -> "pyvista.PolyData":
        """The pathlines, with `travel_time` on their points."""
        from valleyflow.postproc.store.block import path_lines

        return path_lines(self.pathlines)

    def export(
        self,
        to: str,
        out: str | os.PathLike[str] | None = None,
        *,
        date: str | None = None,
        cell_size: float | None = None,
    ) -> Path:
        """Write "paraview", "geopackage" or "geotiff" files, by default to a folder so named."""
        from valleyflow.exchange.results import WRITERS

        if to not in RESULT_EXPORTS:
            raise InputError(f"results cannot be exported to '{to}'. {suggest(to, RESULT_EXPORTS)}")
        self._path(HEADS)
        folder = default_folder(self.folder, to) if out is None else Path(out)
        with staging(folder) as stage:
            WRITERS[to](self.folder, stage, date, cell_size)
        return folder

    def grid(self, date: str | None = None) -> "pyvista.UnstructuredGrid":
        """The layers as wedges, with `head` on their points and `layer` on their cells."""
        from valleyflow.postproc.store.block import read_block

        return read_block(self._path(HEADS), date).wedges()

    def view(self, screenshot: str | os.PathLike[str] | None = None, **options: Any) -> Path | None:
        """Show the aquifer in a window, or write a picture and return its path.

        With no display and no `screenshot`, the picture is view.png among the results. A .gif goes
        through the periods. The options are `date`, `show`, `layer`, `exaggeration`, `section`,
        `edges` and `paths`, as on the command line.
        """
        from valleyflow.postproc.viewer.display import show

        picture = None if screenshot is None else Path(screenshot)
        return show(self.folder, picture, self._view(options))

    def plotter(self, **options: Any) -> "pyvista.Plotter":
        """The scene that `view` shows, to add to or to show in a notebook."""
        import pyvista

        from valleyflow.postproc.viewer.scene import Scene

        return Scene(
            self.folder, self._view(options), pyvista.Plotter(), fixed_colours=False
        ).plotter

    def profile(
        self,
        boundary: str,
        picture: str | os.PathLike[str] | None = None,
        *,
        date: str | None = None,
    ) -> Path:
        """Draw a boundary's water surface against the ground, by default in profile.png."""
        from valleyflow.postproc.report.pictures import draw_profile
        from valleyflow.postproc.store.block import read_block
        from valleyflow.postproc.store.stages import read_profile
        from valleyflow.postproc.viewer.display import prepare_picture

        profile = read_profile(self._path(STAGES), boundary)
        block = read_block(self._path(HEADS), date)
        path = prepare_picture(
            default_folder(self.folder, "profile.png") if picture is None else Path(picture)
        )
        when = f"in the period to {block.date}" if block.date else "in the steady state"
        draw_profile(profile, block.period, f"{boundary}, {when}", self.report, path)
        return path

    def _view(self, options: dict[str, Any]) -> "View":
        from valleyflow.postproc.store.block import Blocks
        from valleyflow.postproc.viewer.view import View, section_ends

        date, section = options.get("date"), options.get("section")
        plain: dict[str, Any] = {"date": date and str(date), "section": section_ends(section)}
        view = View(**options | plain)
        view.check(Blocks(self._path(HEADS)))
        if view.paths:
            self._path("pathlines.csv")
        return view

    def _path(self, name: str) -> Path:
        path, made_by = self.folder / name, TABLES.get(name.removesuffix(".csv"))
        if not path.is_file():
            remedy = f"Only a case with {made_by} gives it." if made_by else "Run the case again."
            raise InputError(f"there is no {path}. {remedy}")
        return path
