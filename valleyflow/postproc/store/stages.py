"""Write and read stages.nc: the stage and the seepage along every river, wadi and stream."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import netCDF4
import numpy as np

from valleyflow.common.arrays import Floats, Integers, Objects
from valleyflow.common.errors import InputError, suggest


@dataclass(frozen=True)
class Watercourse:
    """The points at which a river, wadi or stream meets the mesh.

    `points` is shaped (n, 2), in the units of x and y. For each point, `ground` is the elevation of
    the land surface, `reach` is an index into the `names` of the reaches, and `distance` is how far
    it lies along its reach. Elevations and distances are in the case's length unit.
    """

    points: Floats
    ground: Floats
    distance: Floats
    reach: Integers
    names: Objects


@dataclass(frozen=True)
class Profile(Watercourse):
    """A watercourse with its results, which are shaped (periods, points).

    `stage` is the mean elevation of the water surface while wet, or NaN if it was dry throughout.
    `inflow` is the mean flow into the aquifer, as a volume per unit of time.
    """

    stage: Floats
    inflow: Floats

    def stage_range(self, points: Integers | slice = slice(None)) -> tuple[Floats, Floats]:
        """Return the lowest and the highest stage at some points, or NaN where always dry."""
        return np.fmin.reduce(self.stage[:, points]), np.fmax.reduce(self.stage[:, points])


class StagesFile:
    """A writer of stages.nc, which has a netCDF group for each boundary.

    The groups are numbered, since netCDF does not allow every name that a boundary may have.
    """

    def __init__(self, path: Path, courses: Mapping[str, Watercourse], periods: int) -> None:
        self._file = netCDF4.Dataset(path, "w")
        self._period = 0
        self._file.createDimension("period", periods)
        for number, (name, course) in enumerate(courses.items(), 1):
            group = self._file.createGroup(f"boundary_{number}")
            group.boundary = name
            group.createDimension("place", len(course.reach))
            group.createDimension("name", len(course.names))
            group.createVariable("name", str, ("name",))[:] = course.names
            group.createVariable("x", "f8", ("place",))[:] = course.points[:, 0]
            group.createVariable("y", "f8", ("place",))[:] = course.points[:, 1]
            group.createVariable("top", "f8", ("place",))[:] = course.ground
            group.createVariable("distance", "f8", ("place",))[:] = course.distance
            group.createVariable("reach", "i4", ("place",))[:] = course.reach
            for key in ("stage", "inflow"):
                group.createVariable(key, "f4", ("period", "place"), fill_value=False)

    def append(self, stages_and_inflows: list[tuple[Floats, Floats]]) -> None:
        """Write the next period's stages and inflows for each boundary, in the order given."""
        groups = self._file.groups.values()
        for group, (stage, inflow) in zip(groups, stages_and_inflows, strict=True):
            group["stage"][self._period] = stage
            group["inflow"][self._period] = inflow
        self._period += 1

    def close(self) -> None:
        """Close the file."""
        self._file.close()


def read_profiles(path: Path, periods: slice = slice(None)) -> dict[str, Profile]:
    """Return the profile of every boundary in stages.nc by its name, for some or all periods."""
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        return {
            group.boundary: Profile(
                points=np.column_stack([group["x"][:], group["y"][:]]),
                ground=group["top"][:],
                distance=group["distance"][:],
                reach=group["reach"][:],
                names=group["name"][:],
                stage=group["stage"][periods],
                inflow=group["inflow"][periods],
            )
            for group in file.groups.values()
        }


def read_profile(path: Path, boundary: str) -> Profile:
    """Return the profile of one boundary, or raise an InputError if there is none by that name."""
    profiles = read_profiles(path)
    if boundary not in profiles:
        advice = suggest(boundary, profiles)
        raise InputError(f"there is no river, wadi or stream '{boundary}'. {advice}")
    return profiles[boundary]
