"""What wells and other withdrawals could not take, because their layers ran dry."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from valleyflow.common.arrays import Floats, Integers, Objects, sum_by
from valleyflow.common.calendar import iso
from valleyflow.fem.solution import Flow
from valleyflow.postproc.recorder import OutputFolder, Recorder
from valleyflow.simulation.model import Model
from valleyflow.simulation.stepping import Period, SolvedStep


def withdrawn_volumes(step: SolvedStep) -> Iterator[tuple[Flow, Floats]]:
    """Yield each given flow with the volumes requested and lacking, shaped (2, its cells)."""
    for flow in step.solution.flows:
        if flow.requested is not None:
            rates = np.array([np.maximum(-flow.requested, 0), flow.rate - flow.requested])
            yield flow, rates * step.duration


class ShortfallRecorder(Recorder):
    """Writes shortfalls.csv: by feature where a component has features, and else for the whole."""

    def __init__(self, model: Model, folder: OutputFolder) -> None:
        self.model = model
        terms = "requested", "delivered", "shortfall"
        self._table = folder.table("shortfalls", "component", "name", "start", "end", *terms)
        # By component: the feature of each site, and the features' names.
        self._features: dict[str, tuple[Integers, Objects]] = {}
        for boundary in model.boundaries:
            if boundary.entry.is_given and boundary.entry.geometry is not None:
                code, names = pd.factorize(boundary.placement.features.names)
                self._features[boundary.name] = code[boundary.placement.feature], np.array(names)
        self._period: dict[str, Floats] = defaultdict(lambda: np.zeros((2, 1)))
        self._whole_run: dict[str, Floats] = defaultdict(lambda: np.zeros(2))
        self._moved: dict[str, float] = defaultdict(float)
        self._first_date: dict[str, str] = {}
        self._lacking: dict[str, Floats] = defaultdict(lambda: np.zeros(model.initial_head.size))

    def add(self, step: SolvedStep) -> None:
        """Add the volumes of a step."""
        for flow, volumes in withdrawn_volumes(step):
            self._moved[flow.component] -= np.minimum(volumes[1], 0).sum()
            if volumes[1].any():
                np.add.at(self._lacking[flow.component], flow.cells, volumes[1])
            if flow.component in self._features:
                feature, names = self._features[flow.component]
                sums = np.array([sum_by(feature, each, len(names)) for each in volumes])
            else:
                sums = volumes.sum(axis=1, keepdims=True)
            self._period[flow.component] = self._period[flow.component] + sums

    def end_period(self, period: Period) -> None:
        """Write a row for each feature that went short."""
        for component, (wanted, short) in self._period.items():
            self._whole_run[component] += wanted.sum(), short.sum()
            names = self._features[component][1] if component in self._features else [""]
            for index in np.flatnonzero(short > 1e-9 * wanted):
                self._first_date.setdefault(component, iso(period.start))
                volumes = np.array([wanted[index], wanted[index] - short[index], short[index]])
                self._table.extend([(component, names[index], *period.dates, *volumes.tolist())])
        self._period.clear()

    def conclude(self) -> dict[str, Any]:
        """Warn of each component that went short, or took water from other layers."""
        for component, moved in self._moved.items():
            if moved > 1e-6 * self._whole_run[component][0]:
                self.model.files.warn(
                    f"'{component}' took {moved:,.0f} {self.model.volume_unit} from its wet layers "
                    "that dry ones could not give. To count that as a shortfall instead, set "
                    "fixed_shares = true."
                )
        for component, first in self._first_date.items():
            wanted, short = self._whole_run[component]
            when = f", first in the period from {first}" if first else ""
            where = self.model.describe(int(np.argmax(self._lacking[component])))
            self.model.files.warn(
                f"'{component}' could not take {short:,.0f} {self.model.volume_unit} "
                f"({short / wanted:.2%} of its withdrawal), since its layer or screen ran dry"
                f"{when}. The most was lacking at {where}. See shortfalls.csv."
            )
        return {}
