"""The results of a run, as pandas, xarray and PyVista objects."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from valleyflow.common.errors import InputError, suggest
from valleyflow.postproc.store.folder import (
    RUN_REPORT,
    default_folder,
    finish_commit,
    read_report,
    staging,
)
from valleyflow.postproc.store.layout import HEADS, STAGES, TABLES
from valleyflow.postproc.store.spreadsheet import read_result_table
from valleyflow.version import FORMAT

if TYPE_CHECKING:
    import pyvista
    import xarray

    from valleyflow.postproc.store.snapshots import HeadsReader
    from valleyflow.postproc.viewer.options import ViewOptions

RESULT_EXPORTS = ("paraview", "geopackage", "geotiff")


class _ResultTable:
    """An attribute that reads the CSV file of the same name each time that it is used."""

    def __set_name__(self, owner: type, stem: str) -> None:
        self._stem = stem

    def __get__(self, results: "Results", owner: type) -> pd.DataFrame:
        if results is None:  # As when help() looks at the class.
            return self
        return read_result_table(results._require_file(f"{self._stem}.csv"))


class Results:
    """The results of a completed run, opened from their folder or from the folder of their case.

    `folder` is where they are, and `report` is the contents of run.json. Each CSV file is an
    attribute of the same name, such as `budget`, and is read as a pandas table each time it is
    used. Asking for a table that the run did not write raises an InputError.
    """

    budget = _ResultTable()
    budget_by_year = _ResultTable()
    basin_budget = _ResultTable()
    hydrographs = _ResultTable()
    subsidence = _ResultTable()
    subsidence_thresholds = _ResultTable()
    lake_budget = _ResultTable()
    well_budget = _ResultTable()
    residuals = _ResultTable()
    thresholds = _ResultTable()
    targets = _ResultTable()
    zone_budget = _ResultTable()
    zone_budget_by_year = _ResultTable()
    reach_budget = _ResultTable()
    reach_budget_by_year = _ResultTable()
    streamflow = _ResultTable()
    diversion_budget = _ResultTable()
    gauge_flows = _ResultTable()
    shortfalls = _ResultTable()
    rootzone_budget = _ResultTable()
    channel_budget = _ResultTable()
    endpoints = _ResultTable()
    pathlines = _ResultTable()
    sources = _ResultTable()

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        finish_commit(self.folder)
        if not (self.folder / RUN_REPORT).exists() and (self.folder / "results").is_dir():
            self.folder /= "results"
            finish_commit(self.folder)
        self.report: dict[str, Any] = read_report(self.folder)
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
        """Return heads.nc as a dataset that is read as it is used.

        Close it, or open it in a `with` statement, before running the case again.
        """
        import xarray

        return xarray.open_dataset(self._require_file(HEADS))

    def lines(self) -> "pyvista.PolyData":
        """Return the pathlines as PyVista lines, with `travel_time` on their points."""
        from valleyflow.postproc.store.geometry import path_polylines

        return path_polylines(self.pathlines)

    def export(
        self,
        to: str,
        out: str | os.PathLike[str] | None = None,
        *,
        date: str | None = None,
        cell_size: float | None = None,
    ) -> Path:
        """Write files for "paraview", or a "geopackage" or "geotiff", and return their folder.

        By default that is a folder among the results, named after the format. The heads are those
        at the end of the period that holds `date`. With no date, ParaView gets every period and the
        others get the last. `cell_size` is for a GeoTIFF, in the units of x and y.
        """
        from valleyflow.exchange import gis, paraview

        if to not in RESULT_EXPORTS:
            raise InputError(f"results cannot be exported to '{to}'. {suggest(to, RESULT_EXPORTS)}")
        self._require_file(HEADS)
        folder = default_folder(self.folder, to) if out is None else Path(out)
        with staging(folder) as stage:
            if to == "paraview":
                paraview.write_paraview(self.folder, stage, date)
            elif to == "geopackage":
                gis.write_geopackage(self.folder, stage, date)
            else:
                gis.write_geotiff(self.folder, stage, date, cell_size)
        return folder

    def grid(self, date: str | None = None) -> "pyvista.UnstructuredGrid":
        """Return the layers as wedges, with `head` and `wet` on points and `layer` on cells.

        The heads are those at the end of the period that holds `date`, by default the last period.
        """
        from valleyflow.postproc.store.geometry import wedge_grid

        return wedge_grid(self._heads_reader().snapshot(date))

    def view(self, screenshot: str | os.PathLike[str] | None = None, **options: Any) -> Path | None:
        """Show the aquifer in a window, or write a picture and return its path.

        With no display and no `screenshot`, the picture is view.png among the results. A .gif is an
        animation of the periods. The options are `date`, `show`, `layer`, `exaggeration`,
        `section`, `edges` and `paths`, as on the command line.
        """
        from valleyflow.postproc.viewer.display import show

        picture = None if screenshot is None else Path(screenshot)
        return show(self.folder, picture, self._view_options(options))

    def plotter(self, **options: Any) -> "pyvista.Plotter":
        """Return the scene that `view` shows, to add to or to show in a notebook.

        Its x and y are measured from the centre of the model.
        """
        import pyvista

        from valleyflow.postproc.viewer.scene import Scene

        checked = self._view_options(options)
        return Scene(self.folder, checked, pyvista.Plotter(), fixed_colours=False).plotter

    def profile(
        self,
        boundary: str,
        picture: str | os.PathLike[str] | None = None,
        *,
        date: str | None = None,
    ) -> Path:
        """Draw a river's, wadi's or stream's water surface against the ground.

        The period is the one that holds `date`, by default the last. Return the path of the
        picture, which by default is profile.png among the results.
        """
        from valleyflow.postproc.report.pictures import draw_profile
        from valleyflow.postproc.store.stages import read_profile
        from valleyflow.postproc.viewer.display import prepare_picture

        profile = read_profile(self._require_file(STAGES), boundary)
        snapshot = self._heads_reader().snapshot(date)
        path = default_folder(self.folder, "profile.png") if picture is None else Path(picture)
        prepare_picture(path)
        when = f"in the period to {snapshot.date}" if snapshot.date else "in the steady state"
        draw_profile(profile, snapshot.period, f"{boundary}, {when}", self.report, path)
        return path

    def _view_options(self, options: dict[str, Any]) -> "ViewOptions":
        """Return the options of `view` or `plotter`, checked against these results."""
        from valleyflow.postproc.viewer.options import ViewOptions, parse_section

        if options.get("date"):
            options = options | {"date": str(options["date"])}
        options = options | {"section": parse_section(options.get("section"))}
        checked = ViewOptions(**options)
        checked.check(self._heads_reader())
        if checked.paths:
            self._require_file("pathlines.csv")
        return checked

    def _heads_reader(self) -> "HeadsReader":
        from valleyflow.postproc.store.snapshots import HeadsReader

        return HeadsReader(self._require_file(HEADS))

    def _require_file(self, name: str) -> Path:
        """Return the path of a result file, or raise an InputError that says how to get it."""
        path = self.folder / name
        if not path.is_file():
            needed = TABLES.get(name.removesuffix(".csv"))
            remedy = f"Only a case with {needed} gives it." if needed else "Run the case again."
            raise InputError(f"there is no {path}. {remedy}")
        return path
