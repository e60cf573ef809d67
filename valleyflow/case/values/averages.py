"""Averaging a value over the ground of each site, so that a rate on fine cells keeps its volume."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
from scipy import sparse

from valleyflow.case.values.fields import Derived, Field, Static, derive, product
from valleyflow.case.values.maps import CellMap, Map
from valleyflow.case.values.reader import Combined, maps_in, without_key
from valleyflow.case.values.sites import Fragments, Ground, Sites, Value
from valleyflow.common.arrays import Floats, unique_rows
from valleyflow.common.calendar import STEADY_SPAN
from valleyflow.common.units import NUMBER, TIME, Dimension
from valleyflow.readers.features import Features

# A change in the total that is above this share of it is reported.
_NOTICEABLE = 0.01


def averaged(value: Value, dimension: Dimension | None) -> Value:
    """Return a value that is averaged over the ground, if it has cells and is not a level.

    Rates and plain factors take the arithmetic mean. Resistances act side by side, and take the
    harmonic mean.
    """
    if dimension is None or not _cell_maps(value):
        return value
    if dimension == TIME:
        return Averaged(value, is_harmonic=True)
    return Averaged(value) if dimension == NUMBER or dimension.time == -1 else value


def maps_behind(value: Value) -> list[Map]:
    """Return the maps from which a value is worked out, whether or not it is averaged."""
    return maps_in(value.value if isinstance(value, Averaged) else value)


@dataclass(eq=False)
class Averaged:
    """The mean of a `value` over each site's ground, if it has finer cells or cells of classes."""

    value: Value
    is_harmonic: bool = False

    def at(self, sites: Sites) -> Field:
        """Return the means, or the value at the sites themselves if they resolve the cells."""
        ground = sites.ground
        if ground is None:
            return sites.sample(self.value)
        formula = without_key(self.value)
        classes = formula.classes if isinstance(formula, Combined) else frozenset()
        point, width = ground.widest()
        size = {grid: grid.cell_size(point) for grid in _cell_maps(self.value)}
        fine = [
            grid
            for grid in sorted(size, key=size.__getitem__)
            if size[grid] < 0.999 * width or grid.is_stepped or grid.source in classes
        ]
        if not fine:
            return sites.sample(self.value)
        sites = sites.with_classes(classes)
        averaging = _Averaging(sites, ground, fine)
        if self.is_harmonic:
            return derive(np.reciprocal, averaging.mean(Combined(np.reciprocal, self.value)))
        return averaging.mean(self.value)

    def zones(self) -> list[Features]:
        """Return the polygons at whose outlines the value jumps."""
        return self.value.zones()


@dataclass
class _Averaging:
    """Means over the `ground` of some `sites`. The `fine` maps are in order, the finest first."""

    sites: Sites
    ground: Ground
    fine: list[CellMap]

    def mean(self, value: Value) -> Field:
        """Sums are averaged term by term, and factors that are not maps are taken outside.

        So a pattern times a series is averaged once, and not in every step.
        """
        formula = without_key(value)
        if not any(grid in self.fine for grid in maps_in(value)):
            return self.sites.sample(value)
        if isinstance(formula, Combined) and formula.function in (np.add, np.subtract, np.negative):
            return derive(formula.function, *map(self.mean, formula.arguments))
        factors = list(factors_of(value))
        outside = [self.sites.sample(factor) for factor in factors if not maps_in(factor)]
        inside = reduce(partial(Combined, np.multiply), filter(maps_in, factors))
        if outside:
            return product(self.mean(inside), *outside)
        # Each layer reads a boundary's values anew, and mostly finds the same fields in them.
        return self.sites.remembered((formula, *self.fine), partial(self._cell_by_cell, value))

    def _cell_by_cell(self, value: Value) -> Field:
        grid = next(grid for grid in self.fine if grid in maps_in(value))
        sums = []
        measure = np.zeros(len(self.sites))
        for fragments in self.ground.fragments(grid):
            sums.append(_weighted_sum(value, self._sites_of(fragments), fragments.weights))
            measure += fragments.weights.sum(axis=1)
        at_sites = self.sites.sample(value)

        def divide(at_site: Floats, *totals: Floats) -> Floats:
            # Rounding may leave a speck of a site with no fragment, or lift a share above 1.
            mean = np.where(measure > 0, reduce(np.add, totals) / measure, at_site)
            return np.where(np.abs(mean - at_site) <= 1e-12 * np.abs(mean), at_site, mean)

        mean = derive(divide, at_sites, *sums)
        _report(grid, mean, at_sites, measure)
        return mean

    def _sites_of(self, fragments: Fragments) -> Sites:
        sites = self.sites
        probes = sites.points if sites.probes is None else sites.probes
        return replace(
            sites,
            points=fragments.points,
            feature=None if sites.feature is None else sites.feature[fragments.site],
            probes=probes.take(fragments.site, axis=0),
            ground=None,
            by_cell=frozenset(grid.source for grid in self.fine),
        )


class _WeightedSum(Derived):
    """A field at new places, by `weights` of shape (new places, old places)."""

    def __init__(self, weights: sparse.csr_array, field: Field) -> None:
        super().__init__(lambda values: (weights @ values.T).T, field)
        self.width = weights.shape[0]
        self._weights = weights

    def signature(self) -> list[np.ndarray]:
        """Return weighted sums of random numbers, which agree only where the weights do."""
        return list(
            (self._weights @ np.random.default_rng(0).random((self._weights.shape[1], 2))).T
        )

    def explain_blank(self, time: float, place: int) -> str | None:
        """Return the explanation for the first blank that is in the sum."""
        [field] = self.arguments
        used = self._weights[[place]].indices
        blank = used[np.isnan(field.at(np.array([time]))[0, used])]
        return field.explain_blank(time, int(blank[0])) if len(blank) else None


def _weighted_sum(value: Value, fragments: Sites, weights: sparse.sparray) -> Field:
    """Return the sum at each site. Fragments that always share a value are evaluated as one."""
    field = fragments.sample(value)
    if isinstance(field, Static):
        total = weights @ field.values
        if not np.isnan(total).any():
            return Static(total)
        blank = _WeightedSum(sparse.csr_array(weights), field)
        return Static(total, lambda site: blank.explain_blank(0.0, site) or "")
    _, first, like = unique_rows(*np.broadcast_arrays(np.zeros(len(fragments)), *field.signature()))
    merge = sparse.csr_array((np.ones(len(like)), (np.arange(len(like)), like)))
    return _WeightedSum(sparse.csr_array(weights @ merge), fragments.take(first).sample(value))


def factors_of(value: Value) -> Iterator[Value]:
    """Yield the factors of a product or a quotient. Any other value is its own one factor."""
    formula = without_key(value)
    if isinstance(formula, Combined) and formula.function is np.multiply:
        for argument in formula.arguments:
            yield from factors_of(argument)
    elif isinstance(formula, Combined) and formula.function is np.divide:
        yield from factors_of(formula.arguments[0])
        yield Combined(np.reciprocal, formula.arguments[1])
    else:
        yield value


def _cell_maps(value: Value) -> list[CellMap]:
    return [each for each in maps_in(value) if isinstance(each, CellMap) and each.source]


def _report(grid: CellMap, mean: Field, at_sites: Field, measure: Floats) -> None:
    """Warn if the total is not what the values at the sites alone would have given."""
    times = mean.some_instants(*STEADY_SPAN)
    new, old = (field.at(times) * measure for field in (mean, at_sites))
    if abs(np.nansum(new - old)) > _NOTICEABLE * np.nansum(np.abs(new)):
        grid.warn(
            f"{grid.source} has detail that the mesh or the fields miss, so it is averaged, "
            'which keeps its total. To interpolate it at single points, give it method = "linear".'
        )
