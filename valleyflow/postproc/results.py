"""The results of a run, as pandas, xarray and PyVista objects."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from valleyflow.errors import InputError, suggest
from valleyflow.postproc.folder import (
    RUN_REPORT,
    default_folder,
    finish_moving_in,
    read_report,
    staging,
)
from valleyflow.postproc.spreadsheet import read_result_table
from valleyflow.version import FORMAT

if TYPE_CHECKING:
    import pyvista
    import xarray

    from valleyflow.postproc.view import View

HEADS, STAGES, BOUNDARIES = "heads.nc", "stages.nc", "boundaries.geojson"
BUDGET, ROOT_ZONE_BUDGET = "budget.csv", "rootzone_budget.csv"
CHANNEL_BUDGET = "channel_budget.csv"
HYDROGRAPHS, RESIDUALS = "hydrographs.csv", "residuals.csv"
ZONE_BUDGET, REACH_BUDGET = "zone_budget.csv", "reach_budget.csv"
ENDPOINTS, PATHLINES = "endpoints.csv", "pathlines.csv"
SOURCES, ZONES, CONTRIBUTING_AREAS = "sources.csv", "zones.geojson", "contributing_areas.geojson"
STREAMFLOW, DIVERSION_BUDGET = "streamflow.csv", "diversion_budget.csv"
GAUGE_FLOWS, SHORTFALLS = "gauge_flows.csv", "shortfalls.csv"
STREAM_TERMS = ("outflow", "inflow", "upstream", "runoff", "from_aquifer", "to_aquifer", "diverted")
STATE = "state.npz"
TARGETS, THRESHOLDS = "targets.csv", "thresholds.csv"
PAGE = "report.html"
_BUDGETS = (BUDGET, ZONE_BUDGET, REACH_BUDGET)
FILE_NAMES = (
    *(HEADS, STAGES, BOUNDARIES, ROOT_ZONE_BUDGET, CHANNEL_BUDGET, HYDROGRAPHS, RESIDUALS, PAGE),
    *(SOURCES, ZONES, CONTRIBUTING_AREAS, ENDPOINTS, PATHLINES, *_BUDGETS),
    *(STREAMFLOW, DIVERSION_BUDGET, GAUGE_FLOWS, SHORTFALLS, TARGETS, THRESHOLDS, STATE),
    *(name.replace(".csv", "_by_year.csv") for name in _BUDGETS),
)


class Results:
    """The complete results in a folder, or in the `results` folder of a case."""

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

    @property
    def budget(self) -> pd.DataFrame:
        return read_result_table(self._path(BUDGET))

    @property
    def hydrographs(self) -> pd.DataFrame:
        return read_result_table(self._path(HYDROGRAPHS))

    @property
    def rootzone_budget(self) -> pd.DataFrame:
        return read_result_table(self._path(ROOT_ZONE_BUDGET, "[rootzone]"))

    @property
    def channel_budget(self) -> pd.DataFrame:
        return read_result_table(self._path(CHANNEL_BUDGET, "a [[channel]]"))

    @property
    def zone_budget(self) -> pd.DataFrame:
        return read_result_table(self._path(ZONE_BUDGET, "[[zones]]"))

    @property
    def reach_budget(self) -> pd.DataFrame:
        return read_result_table(self._path(REACH_BUDGET, "a river, wadi or stream"))

    @property
    def streamflow(self) -> pd.DataFrame:
        return read_result_table(self._path(STREAMFLOW, "a stream"))

    @property
    def diversion_budget(self) -> pd.DataFrame:
        return read_result_table(self._path(DIVERSION_BUDGET, "a [[diversion]]"))

    @property
    def gauge_flows(self) -> pd.DataFrame:
        return read_result_table(self._path(GAUGE_FLOWS, "observations.gauges"))

    @property
    def targets(self) -> pd.DataFrame:
        return read_result_table(self._path(TARGETS, "a [[target]] or a [[parameter]]"))

    @property
    def thresholds(self) -> pd.DataFrame:
        return read_result_table(self._path(THRESHOLDS, "a threshold for an observation well"))

    @property
    def shortfalls(self) -> pd.DataFrame:
        return read_result_table(self._path(SHORTFALLS, "a convertible layer"))

    @property
    def endpoints(self) -> pd.DataFrame:
        return read_result_table(self._path(ENDPOINTS, "[[particles]]"))

    @property
    def pathlines(self) -> pd.DataFrame:
        return read_result_table(self._path(PATHLINES, "[[particles]]"))

    @property
    def residuals(self) -> pd.DataFrame:
        return read_result_table(self._path(RESIDUALS, "observations.heads"))

    @property
    def sources(self) -> pd.DataFrame:
        return read_result_table(self._path(SOURCES, "[[sources]]"))

    def lines(self) -> "pyvista.PolyData":
        """The pathlines, with `travel_time` on their points."""
        from valleyflow.postproc.block import path_lines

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
        from valleyflow.export.results import WRITERS

        if to not in WRITERS:
            raise InputError(f"results cannot be exported to '{to}'. {suggest(to, WRITERS)}")
        self._path(HEADS)
        folder = default_folder(self.folder, to) if out is None else Path(out)
        with staging(folder) as stage:
            WRITERS[to](self, stage, date, cell_size)
        return folder

    def grid(self, date: str | None = None) -> "pyvista.UnstructuredGrid":
        """The layers as wedges, with `head` on their points and `layer` on their cells."""
        from valleyflow.postproc.block import read_block

        return read_block(self._path(HEADS), date).wedges()

    def view(self, screenshot: str | os.PathLike[str] | None = None, **options: Any) -> Path | None:
        """Show the aquifer in a window, or write a picture and return its path.

        With no display and no `screenshot`, the picture is view.png among the results. A .gif goes
        through the periods. The options are `date`, `show`, `layer`, `exaggeration`, `section`,
        `edges` and `paths`, as on the command line.
        """
        from valleyflow.postproc.display import show

        picture = None if screenshot is None else Path(screenshot)
        return show(self.folder, picture, self._view(options))

    def plotter(self, **options: Any) -> "pyvista.Plotter":
        """The scene that `view` shows, to add to or to show in a notebook."""
        import pyvista

        from valleyflow.postproc.scene import Scene

        return Scene(self, self._view(options), pyvista.Plotter(), fixed_colours=False).plotter

    def profile(
        self,
        boundary: str,
        picture: str | os.PathLike[str] | None = None,
        *,
        date: str | None = None,
    ) -> Path:
        """Draw a boundary's water surface against the ground, by default in profile.png."""
        from valleyflow.postproc.block import read_block
        from valleyflow.postproc.display import prepare_picture
        from valleyflow.postproc.pictures import draw_profile
        from valleyflow.postproc.stages import read_profile

        profile, block = (
            read_profile(self._path(STAGES), boundary),
            read_block(self._path(HEADS), date),
        )
        path = prepare_picture(
            default_folder(self.folder, "profile.png") if picture is None else Path(picture)
        )
        when = f"in the period to {block.date}" if block.date else "in the steady state"
        draw_profile(profile, block.period, f"{boundary}, {when}", self.report, path)
        return path

    def _view(self, options: dict[str, Any]) -> "View":
        from valleyflow.postproc.block import Blocks
        from valleyflow.postproc.view import View, section_ends

        date, section = options.get("date"), options.get("section")
        plain: dict[str, Any] = {"date": date and str(date), "section": section_ends(section)}
        view = View(**options | plain)
        view.check(Blocks(self._path(HEADS)))
        if view.paths:
            self._path(PATHLINES, "[[particles]]")
        return view

    def _path(self, name: str, made_by: str = "") -> Path:
        path = self.folder / name
        if not path.is_file():
            remedy = f"Only a case with {made_by} gives it." if made_by else "Run the case again."
            raise InputError(f"there is no {path}. {remedy}")
        return path
