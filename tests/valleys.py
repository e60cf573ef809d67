"""Random valleys for property tests. All their data are invented, and a seed fixes each valley.

Every value has its unit, so a valley can be run in any. It is 6 km long and 3 km wide, and falls
towards x = 6000. To make a new feature join every property test, write one function that adds it to
a valley and list it in EXTRAS.
"""

import meshio
import numpy as np
import pandas as pd
import shapely
from builders import Site, line

LENGTH, WIDTH = 6000, 3000
# At the equator, this does not distort.
CRS = "EPSG:3857"
MONTHS = pd.date_range("2018-10-01", "2021-10-01", freq="MS")


class Valley(Site):
    """`every_feature` leaves nothing to chance but the numbers.

    `reverse` lists all backwards, and `cut` draws each field and river in two pieces. `extras`
    limits the EXTRAS, since MODFLOW's solver often fails on all of them at once.
    """

    def __init__(self, folder, seed, every_feature=False, reverse=False, cut=False, extras=None):
        folder.mkdir(exist_ok=True)
        self.seed = seed
        self.cut = cut
        self.order = slice(None, None, -1 if reverse else 1)
        super().__init__(folder)
        self.random = np.random.default_rng(seed)
        self.every_feature = every_feature
        corners = [(0, 200), (2900, 0), (LENGTH, 100), (LENGTH, 2900), (3300, WIDTH), (0, 2700)]
        self.domain = shapely.Polygon(corners)
        self.settings["mesh"] = {
            "domain": self.shapes(self.domain),
            "size": f"{self.between(350, 500)} m",
        }
        self.settings["crs"] = CRS
        slope = self.between(0.001, 0.008)
        self.settings["aquifer"]["top"] = (
            f"metre * (100 + {slope} * (6000 - x) + (y / 500 - 3) ** 2)"
        )
        self.settings["fields"] = {"metre": "1 m", "a_day": "1 day"}
        for feature in FEATURES + (EXTRAS if extras is None else extras):
            feature(self)
        self.settings["boundary"] = self.settings["boundary"][self.order]

    def shapes(self, geometries, **columns):
        columns = {name: values[self.order] for name, values in columns.items()}
        return super().shapes(np.atleast_1d(geometries)[self.order], crs=CRS, **columns)

    def pieces(self, geometries, **columns):
        """Features whose attributes hold for any part of them."""
        if not self.cut:
            return self.shapes(geometries, **columns)
        west = shapely.Polygon([(-1e4, -1e4), (-2e3, -1e4), (6e3, 1e4), (-1e4, 1e4)])
        parts = np.append(
            shapely.intersection(geometries, west), shapely.difference(geometries, west)
        )
        kept = np.flatnonzero(~shapely.is_empty(parts))
        columns = {name: [(2 * values)[k] for k in kept] for name, values in columns.items()}
        return self.shapes(parts[kept], **columns)

    def between(self, low, high):
        return float(self.random.uniform(low, high))

    def chance(self, probability):
        return self.random.random() < probability or self.every_feature

    def pick(self, *options):
        return options[self.random.integers(len(options))]

    def points(self, count):
        return shapely.points(self.random.uniform([500, 500], [5500, 2500], (count, 2)))

    def patch(self):
        circle = self.points(1)[0].buffer(self.between(400, 900), quad_segs=2)
        return circle & self.domain

    def seasonal(self, mean, unit, peak_month):
        """A monthly series that varies round a mean."""
        wave = 1 + 0.9 * np.cos(2 * np.pi * (MONTHS.month - peak_month) / 12)
        values = mean * wave * self.random.uniform(0.7, 1.3, len(MONTHS))
        table = pd.DataFrame({"date": MONTHS, "value": values})
        return {"series": self.table(table.to_csv(index=False)), "column": "value", "unit": unit}

    def zonings(self):
        """Two zonings that the mesh does not follow, with the same borders in places."""
        cells = shapely.voronoi_polygons(shapely.multipoints(self.points(5)), extend_to=self.domain)
        areas = self.shapes(shapely.get_parts(cells)[:4], name=list("abcd"))
        return [
            {"name": "areas", "geometry": areas},
            {"name": "by layer", "geometry": areas, "by_layer": True},
        ]


def time_and_layers(valley):
    count = valley.pick(2, 3) if valley.every_feature else valley.pick(1, 2, 3)
    layers = []
    for index in range(count):
        kh = f"metre / a_day * {valley.between(3, 30)} * exp({valley.between(-1, 1)} * x / 6000)"
        layer = {
            "thickness": f"{valley.between(15, 40)} m",
            "kh": kh,
            "kv": "kh / 50",
            "ss": "1e-4 / metre",
        }
        if index == 0 and valley.chance(0.6):
            layer |= {"type": "convertible", "sy": valley.between(0.05, 0.2)}
        elif index == 0:
            layer["ss"] = "0.003 / metre"
        layers.append(layer | {"porosity": 0.25})
    valley.settings["layer"] = layers
    valley.layers = list(range(1, count + 1))
    if valley.chance(0.85):
        valley.settings["time"] = {"start": "2019-10-01", "end": "2020-10-01", "period": "2 month"}
        valley.settings["aquifer"]["initial_head"] = valley.pick("steady", "top - 4 * metre")


def outlet(valley):
    where = {
        "geometry": valley.shapes(line((LENGTH, 100), (LENGTH, 2900))),
        "layers": valley.layers,
    }
    if valley.chance(0.5):
        valley.add("outlet", "fixed_head", head="97 m", **where)
    if valley.every_feature or not valley.settings["boundary"]:
        valley.add("underflow", "general_head", head="96 m", conductance="2 m/day", **where)


def recharge(valley):
    valley.add("rain", "flux", rate=valley.seasonal(0.2, "mm/day", 1))
    if valley.chance(0.4):
        valley.add("pond", "flux", geometry=valley.shapes(valley.patch()), total="500 m3/day")


def wells(valley):
    if valley.chance(0.8):
        rates = valley.random.uniform(100, 1500, 3).tolist()
        points = valley.shapes(valley.points(3), name=["a", "b", "c"], q=rates)
        valley.add(
            "wells",
            "well",
            geometry=points,
            pumping={"column": "q", "unit": "m3/day"},
            layers=valley.layers,
        )


def screened_wells(valley):
    """Their screens end just below the water table, and they pump enough to run dry."""
    if valley.chance(0.5):
        screen = {"screen_bottom": f"top - {valley.between(6, 45)} * metre"}
        valley.add(
            "screened",
            "well",
            geometry=valley.shapes(valley.points(8)),
            pumping="900 m3/day",
            **screen,
        )


def contact(valley):
    """In a patch, the second layer reaches the surface in place of the first."""
    if len(valley.layers) > 2 and valley.chance(0.4):
        outcrop = valley.shapes(valley.patch(), there=[0])
        valley.settings["fields"]["there"] = {"file": outcrop, "column": "there", "default": 1}
        first, second, *_ = valley.settings["layer"]
        first["thickness"] = "there * 20 * metre"
        second["thickness"] = "(1 - there) * 20 * metre"


def obtuse_mesh(valley):
    """Rows of flat triangles, as another program might have drawn them."""
    if valley.chance(0.15):
        x, y = np.meshgrid(np.linspace(0, LENGTH, 8), np.linspace(0, WIDTH, 15))
        x[1::2, 1:-1] += 400
        corner = np.arange(x.size).reshape(x.shape)[:-1, :-1, None]
        even = np.arange(14)[:, None, None] % 2 == 0
        lower = corner + np.where(even, [0, 1, 8], [0, 9, 8])
        upper = corner + np.where(even, [1, 9, 8], [0, 1, 9])
        points = np.column_stack([x.ravel(), y.ravel(), 0 * x.ravel()])
        cells = [("triangle", np.reshape([lower, upper], (-1, 3)))]
        meshio.write_points_cells(valley.folder / "flat.vtu", points, cells)
        valley.settings["mesh"] = {"file": "flat.vtu"}


def drains_and_evapotranspiration(valley):
    valley.add("seeps", "drain", elevation="top", resistance=f"{valley.between(2, 50)} day")
    if valley.chance(0.5):
        tiles = valley.shapes(valley.patch())
        valley.add(
            "tiles", "drain", geometry=tiles, elevation="top - 3 * metre", resistance="100 day"
        )
    if valley.chance(0.5):
        rate = valley.seasonal(2, "mm/day", 7)
        valley.add("et", "evapotranspiration", rate=rate, surface="top", extinction_depth="4 m")


def rivers(valley):
    valley.settings["fields"]["flood"] = valley.seasonal(1, "m", 2)
    for kind, y in (("river", 600), ("wadi", 2400)):
        if valley.chance(0.4):
            course = valley.pieces(line((300, y), (3000, y + 200), (5600, y - 100)))
            levels = {"bed": "top - 3 * metre", "stage": "top - 3.5 * metre + flood"}
            bed = {"width": "5 m", "resistance": "3 day", "infiltration_resistance": "9 day"}
            valley.add(kind, kind, geometry=course, **levels, **bed)


def streams(valley):
    valley.is_routed = valley.chance(0.6)
    if not valley.is_routed:
        return
    main = line((0, 1450), (2000, 1550), (4000, 1480), (LENGTH, 1500))
    tributary = line((1200, 2600), (4000, 1480))
    valley.settings["fields"]["flow"] = valley.seasonal(valley.between(2e3, 3e4), "m3/day", 2)
    valley.settings["fields"]["share"] = {"column": "share"}
    rating = valley.table("flow [m3/day],depth [m]\n1000,0.05\n20000,0.3\n200000,1")
    valley.add(
        "creeks",
        "stream",
        geometry=valley.shapes([main, tributary], name=["main", "side"], share=[1, 0.1]),
        inflow="flow * share",
        bed="top - 2.5 * metre",
        bed_thickness=valley.pick(0, "1 m"),
        width="8 m",
        resistance=f"{valley.between(1, 10)} day",
        **valley.pick({"roughness": 0.035, "slope": 0.003}, {"rating": rating}),
    )


def farms(valley):
    if not valley.chance(0.7):
        return
    corners = [(x, y) for x in (700, 3000) for y in (600, 1500)]
    fields = [shapely.box(x, y, x + 2300, y + 900) for x, y in corners]
    crops = ["alfalfa", *(valley.pick("almonds", "corn", "native vegetation") for _ in range(3))]
    columns = {"crop": crops, "soil": ["loam"] * 4, "district": ["south", "north"] * 2}
    valley.settings["fields"]["gauge"] = valley.seasonal(1.3, "mm/day", 1)
    valley.settings["rootzone"] = {
        "method": valley.pick("daily", "monthly"),
        "land": valley.pieces(fields, source=["mixed"] * 4, **columns),
        "precipitation": "gauge * (0.7 + x / 10000)",
        "reference_et": valley.seasonal(3, "mm/day", 7),
        "pumping_layers": valley.layers if valley.chance(0.5) else valley.layers[-1:],
        "supply": 0,
    }
    if valley.chance(0.4):
        canal = {"name": "canal", "inflow": valley.seasonal(3000, "m3/day", 7), "loss": 0.1}
        valley.settings["channel"] = [canal | {"district": "north"}]
    if valley.is_routed and valley.chance(0.7):
        headgate = valley.shapes(shapely.Point(valley.between(500, 5000), 1500))
        ditch = {"name": "ditch", "geometry": headgate, "district": "south"}
        valley.settings["diversion"] = [ditch | {"rate": valley.seasonal(8000, "m3/day", 7)}]


def anisotropy(valley):
    if valley.chance(0.3):
        across = f"kh / {valley.between(1.5, 5)}"
        azimuth = f"{valley.between(0, 180)} + x / 100"
        valley.pick(*valley.settings["layer"]).update(kh_across=across, kh_azimuth=azimuth)


def fault(valley):
    """It enters from outside the valley, and may end within it."""
    if valley.chance(0.3):
        x = valley.between(1500, 4500)
        course = line((x, -100), (x + 300, 1200), (x - 200, valley.pick(2100, 3100)))
        barrier = {"name": "fault", "geometry": valley.pieces(course)}
        valley.settings["barrier"] = [barrier | {"resistance": f"{valley.between(20, 2000)} day"}]


def clay(valley):
    if "time" not in valley.settings or not valley.chance(0.4):
        return
    beds = {"elastic_ss": "2e-5 / metre", "inelastic_ss": "8e-4 / metre", "thickness": "5 m"}
    margin = f"{valley.between(0, 1)} m"
    valley.add("clay", "interbeds", layers=valley.layers, preconsolidation_margin=margin, **beds)
    delay = {"bed_thickness": "2.5 m", "kv": "2e-6 m/day", "layers": valley.layers[-1:]}
    valley.add("thick clay", "interbeds", geometry=valley.shapes(valley.patch()), **beds, **delay)


def lakes(valley):
    """A lake with a weir, and a basin that fills in winter and dries in summer."""
    if not valley.chance(0.4):
        return
    weather = {
        "precipitation": valley.seasonal(1.3, "mm/day", 1),
        "evaporation": valley.seasonal(4, "mm/day", 7),
    }
    valley.add(
        "lake",
        "lake",
        geometry=valley.shapes(shapely.Point(4700, 900).buffer(valley.between(200, 400), 3)),
        bed="top - 5 * metre",
        resistance=f"{valley.between(10, 200)} day",
        initial_stage="top - 3 * metre",
        inflow=valley.seasonal(2000, "m3/day", 2),
        outlet_level="top - 3 * metre",
        outlet_width="1 m",
        **weather,
        **({"to": "main"} if valley.is_routed else {}),
    )
    valley.add(
        "basin",
        "lake",
        geometry=valley.shapes(shapely.box(1000, 900, 1400, 1200)),
        resistance="20 day",
        initial_stage="dry",
        inflow=valley.seasonal(500, "m3/day", 1),
        withdrawal="50 m3/day",
        **weather,
    )
    if valley.is_routed:
        intake = {"name": "intake", "geometry": valley.shapes(shapely.Point(800, 1490))}
        intake |= {"rate": "600 m3/day", "to": "basin"}
        valley.settings.setdefault("diversion", []).append(intake)


def long_screens(valley):
    """One well is idle, and one pumps so much that its level may reach the pump."""
    if valley.chance(0.4):
        points = valley.shapes(valley.points(3), name=["d", "e", "f"], q=[0, 800, 6000])
        valley.add(
            "bores",
            "multi_aquifer_well",
            geometry=points,
            pumping={"column": "q", "unit": "m3/day"},
            radius="0.2 m",
            skin=valley.between(0, 3),
            pump_level="top - 14 * metre",
        )


def returning_water(valley):
    """The drains feed the creeks, and the creeks feed the canal."""
    if not (valley.is_routed and valley.chance(0.5)):
        return
    for boundary in valley.settings["boundary"]:
        if boundary["type"] == "drain":
            boundary["to"] = "creeks"
    if "channel" in valley.settings:
        weir = {"name": "weir", "geometry": valley.shapes(shapely.Point(2500, 1530))}
        weir |= {"rate": valley.seasonal(5000, "m3/day", 7), "to": "canal"}
        valley.settings.setdefault("diversion", []).append(weir)


def responding_land(valley):
    """The other kind of allocation excludes this one, so even `every_feature` has it by turns."""
    if "rootzone" in valley.settings and valley.seed % 2:
        valley.settings["rootzone"] |= {
            "allocation": "monthly",
            "carry_over": valley.pick(0, 0.8),
            "capillary_rise": f"{valley.between(1, 3)} m",
            "pumping_capacity": f"{valley.between(2, 8)} mm/day",
        }


FEATURES = [
    time_and_layers,
    outlet,
    recharge,
    wells,
    screened_wells,
    drains_and_evapotranspiration,
    rivers,
    streams,
    farms,
    contact,
    obtuse_mesh,
]
EXTRAS = [
    anisotropy,
    fault,
    clay,
    lakes,
    long_screens,
    returning_water,
    responding_land,
]
