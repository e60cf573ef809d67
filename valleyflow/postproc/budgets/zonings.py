"""The zonings of a case, and the regions into which they together cut the domain."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from valleyflow.case import schema
from valleyflow.case.columns import indices_of
from valleyflow.case.files import CaseFiles
from valleyflow.case.values.maps import ZoneValue
from valleyflow.case.values.sites import Sites
from valleyflow.common.arrays import Floats, Integers
from valleyflow.common.errors import InputError, gather_all, under_key
from valleyflow.readers.features import POLYGON, Features
from valleyflow.readers.text import canonical

UNZONED = "unzoned"


@dataclass(frozen=True)
class Zoning:
    """Polygons with the same name are one area. The last of the `names` is the remainder."""

    entry: schema.ZoningKeys
    polygons: Features
    names: list[str]
    area_of_polygon: Integers

    def area_at(self, points: Floats) -> Integers:
        value = ZoneValue(
            self.polygons, "", self.area_of_polygon.astype(float), len(self.names) - 1.0
        )
        return value.at(Sites(points)).mean(0, 1).astype(int)


@dataclass(frozen=True)
class Zonings:
    """A region is one area of each zoning, and is numbered so that they can be read off again."""

    all: list[Zoning]

    @property
    def polygons(self) -> list[Features]:
        return [zoning.polygons for zoning in self.all]

    def region_at(self, points: Floats) -> Integers:
        region = np.zeros(len(points), np.int64)
        for zoning in reversed(self.all):
            region = region * len(zoning.names) + zoning.area_at(points)
        return region

    def area_in(self, index: int, region: Integers) -> Integers:
        sizes = [len(zoning.names) for zoning in self.all]
        return region // int(np.prod(sizes[:index])) % sizes[index]


def read_zonings(files: CaseFiles) -> Zonings:
    return Zonings(gather_all(*(partial(_read, files, entry) for entry in files.settings.zones)))


def _read(files: CaseFiles, entry: schema.ZoningKeys) -> Zoning:
    with under_key(f"zones.{entry.name}"):
        if [other.name for other in files.settings.zones].count(entry.name) > 1:
            raise InputError("another zoning has this name. Choose a new one.")
        polygons = files.features(entry.geometry).require(POLYGON)
        labels = polygons.names if entry.column is None else polygons.table.labels(entry.column)
    if (labels == "").any():
        files.warn(
            f"zones.{entry.name}: {np.sum(labels == '')} polygons have no name, and are {UNZONED}."
        )
    named = {
        canonical(name): name for name in pd.unique(labels) if canonical(name) not in ("", UNZONED)
    }
    names = [*named.values(), UNZONED]
    return Zoning(entry, polygons, names, indices_of(labels, names) % len(names))
