"""What wells and other withdrawals could not take, because their layers ran dry."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from valleyflow.common.arrays import Floats, Integers, Objects, sum_by
from valleyflow.common.calendar import iso
from valleyflow.fem.terms import Flux
from valleyflow.postproc.flow_recovery import SolvedStep
from valleyflow.postproc.recorder import Output, Recorder
from valleyflow.simulation.build import Model
from valleyflow.simulation.stepping import Period


def withdrawals(step: SolvedStep) -> Iterator[tuple[int, Integers, Floats]]:
    """For each given flux: its component, its cells, and the volumes requested and lacking."""
    for number, term, flow in step.flows():
        if isinstance(term, Flux):
            wanted = term.wanted(step.solution.shortfall)
            yield (
                number,
                term.cells,
                np.array([np.maximum(-wanted, 0), flow - wanted]) * step.duration,
            )


class ShortfallRecorder(Recorder):
    """Sums by feature where a component has features, and else for the component as a whole."""

    def __init__(self, model: Model, output: Output) -> None:
        self.model, terms = model, ("requested", "delivered", "shortfall")
        self._table = output.table("shortfalls", "component", "name", "start", "end", *terms)
        self._features: dict[int, tuple[Integers, Objects]] = {}
        for number, boundary in enumerate(model.boundaries):
            if boundary.kind.is_split_over_layers and boundary.kind.entry.geometry is not None:
                features, feature = boundary.placement.sites.owners("name")
                code, names = pd.factorize(features.names)
                self._features[number] = code[feature], np.asarray(names, object)
        self._period: dict[int, Floats] = defaultdict(lambda: np.zeros((2, 1)))
        self._whole: dict[int, Floats] = defaultdict(lambda: np.zeros(2))
        self._first: dict[int, str] = {}
        self._short_at: dict[int, Floats] = defaultdict(
            lambda: np.zeros(model.aquifer.initial_head.size)
        )

    def add(self, step: SolvedStep) -> None:
        for number, cells, volumes in withdrawals(step):
            if volumes[1].any():
                np.add.at(self._short_at[number], cells, volumes[1])
            if number in self._features:
                feature, names = self._features[number]
                sums = np.array([sum_by(feature, of, len(names)) for of in volumes])
            else:
                sums = volumes.sum(axis=1, keepdims=True)
            self._period[number] = self._period[number] + sums

    def record(self, period: Period) -> None:
        for number, (wanted, short) in self._period.items():
            self._whole[number] += wanted.sum(), short.sum()
            names = self._features[number][1] if number in self._features else [""]
            for index in np.flatnonzero(short > 1e-9 * wanted):
                self._first.setdefault(number, iso(period.start))
                volumes = np.array([wanted[index], wanted[index] - short[index], short[index]])
                labels = self.model.components[number], names[index], *period.dates
                self._table.extend([(*labels, *volumes.tolist())])
        self._period.clear()

    def conclude(self) -> dict[str, Any]:
        files, unit = self.model.files, self.model.volume_unit
        for number, first in self._first.items():
            (wanted, short), worst = self._whole[number], int(np.argmax(self._short_at[number]))
            files.warn(
                f"'{self.model.components[number]}' could not take {short:,.0f} {unit} "
                f"({short / wanted:.2%} of its withdrawal), since its layer ran dry"
                f"{f', first in the period from {first}' * bool(first)}. The most was lacking at "
                f"{self.model.describe(worst)}. See shortfalls.csv."
            )
        return {}
