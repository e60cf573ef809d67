"""What a study of many runs has found."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

REPORT, PAGE, HEAD_CHANGE = "study.json", "report.html", "head_change.nc"
_TABLES = (
    *("runs", "parameters", "estimates", "correlations", "residuals", "fit", "iterations"),
    *("summary", "heads", "budget", "depletion", "depletion_by_month", "streamflow", "gauges"),
    *("members", "reaches", "wells", "trials"),
)
FILE_NAMES = [REPORT, PAGE, HEAD_CHANGE, *(f"{stem}.csv" for stem in _TABLES)]


@dataclass(frozen=True)
class Study:
    """Its `folder`, the contents of study.json, and each of its CSV files by its stem."""

    folder: Path
    report: dict[str, Any]
    tables: dict[str, pd.DataFrame]

    def __repr__(self) -> str:
        return f"<Study {self.report['study']} in {self.folder}>"
