"""The results of a study, which is many runs of one case, and the names of its files."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

REPORT = "study.json"
PAGE = "report.html"
HEAD_CHANGE = "head_change.nc"
_TABLES = (
    *("runs", "parameters", "estimates", "correlations", "residuals", "fit", "iterations"),
    *("summary", "heads", "budget", "depletion", "depletion_by_month", "streamflow", "gauges"),
    *("members", "reaches", "wells", "trials"),
)
FILE_NAMES = [REPORT, PAGE, HEAD_CHANGE, *(f"{stem}.csv" for stem in _TABLES)]


@dataclass(frozen=True)
class Study:
    """The results of a calibration, scenarios, a sweep, an ensemble or a search for safe yield.

    `folder` is where they were written, and `report` is the contents of study.json. `tables` holds
    each CSV file under its name without the extension, such as "estimates".
    """

    folder: Path
    report: dict[str, Any]
    tables: dict[str, pd.DataFrame]

    def __repr__(self) -> str:
        return f"<Study {self.report['study']} in {self.folder}>"
