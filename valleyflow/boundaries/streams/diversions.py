"""The diversions of a case: where they are, what they ask for, and whom they supply."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from valleyflow.boundaries.streams.stream import Stream
from valleyflow.case.keys.land import DiversionKeys, Label, LabelForm
from valleyflow.case.scope import CaseValues
from valleyflow.case.values import Field, Rule, Sites
from valleyflow.case.values.columns import look_up
from valleyflow.common.arrays import Floats, Integers, Objects
from valleyflow.common.errors import InputError, Problem, Stage, gather_all, gather_each, under_key
from valleyflow.common.units import FLOW
from valleyflow.readers.features import POINT, Features


@dataclass(frozen=True)
class Diversion:
    """One [[diversion]], with each point's `district` (or -1) and what it feeds (`to`, or "").

    With no `rate` it asks for what its district's land needs. It leaves the `minimum_flow`.
    """

    name: str
    names: Objects
    points: Floats
    rate: Field | None
    minimum_flow: Field
    district: Integers
    to: Objects


def read_diversions(values: CaseValues, districts: Stage[list[str]] | None) -> list[Diversion]:
    """Read every [[diversion]]. `districts` gives the names of the root zone's, if there is one."""
    settings = values.files.settings
    names = [entry.name for entry in settings.diversion]
    if names and not any(isinstance(entry, Stream) for entry in settings.boundary):
        message = 'needs a stream to take from. Add a [[boundary]] with type = "stream".'
        raise InputError(Problem(message, f"diversion.{names[0]}"))
    if repeated := [name for name in names if names.count(name) > 1]:
        message = "another diversion has this name. Choose a new one."
        raise InputError(Problem(message, f"diversion.{repeated[0]}.name"))
    return gather_each(partial(_read, values, districts), settings.diversion)


def districts_of(diversions: list[Diversion]) -> Integers:
    """Return the district of every point of some diversions, or -1 where it supplies none."""
    return np.concatenate([np.empty(0, int), *(entry.district for entry in diversions)])


def districts_on_demand(diversions: list[Diversion]) -> Integers:
    """Return the district of every point that diverts what its district needs."""
    return districts_of([entry for entry in diversions if entry.rate is None])


def _read(
    values: CaseValues, districts: Stage[list[str]] | None, entry: DiversionKeys
) -> Diversion:
    key = f"diversion.{entry.name}"
    with under_key(f"{key}.geometry"):
        features = values.files.features(entry.geometry).require(POINT)
    sites = Sites.from_features(features)

    def flow(name: str) -> Field | None:
        if (given := getattr(entry, name)) is None:
            return None
        return values.read(given, f"{key}.{name}", Rule(FLOW, at_least=0)).at(sites)

    rate, minimum_flow, district, to = gather_all(
        partial(flow, "rate"),
        partial(flow, "minimum_flow"),
        partial(_find_districts, entry, features, districts),
        partial(read_labels, entry.to, features, f"{key}.to"),
    )
    if rate is None and (district < 0).any():
        message = "missing. Give a rate, or a district whose demand is to be diverted."
        raise InputError(Problem(message, f"{key}.rate"))
    if ((district >= 0) & (to != "")).any():
        message = (
            "the water cannot also go to a line, lake or channel. Keep one of district and to."
        )
        raise InputError(Problem(message, f"{key}.district"))
    names = features.names if len(features) > 1 else np.array([entry.name], object)
    return Diversion(entry.name, names, sites.points, rate, minimum_flow, district, to)


def read_labels(given: Label | None, features: Features, key: str) -> Objects:
    """Return the name that each feature gives at a key such as `to`, or "" for none."""
    with under_key(key):
        if isinstance(given, LabelForm):
            return features.table.labels(given.column)
    return np.full(len(features), "" if given is None else str(given), object)


def _find_districts(
    entry: DiversionKeys, features: Features, districts: Stage[list[str]] | None
) -> Integers:
    key = f"diversion.{entry.name}.district"
    labels = read_labels(entry.district, features, key)
    if (labels == "").all():
        return np.full(len(labels), -1)
    if districts is None:
        raise InputError(Problem("needs a [rootzone]. Add one, or leave this out.", key))
    known = ["", *districts()]
    with under_key(key):
        return look_up(labels, known, features.table.place, "a district of the root zone") - 1
