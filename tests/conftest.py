from pathlib import Path

import pytest
from builders import Site


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


@pytest.fixture
def district(site):
    """400,000 m2 of one crop under the monthly method, for January and February 2021.

    The soil holds 100 mm and starts with 20. With no rain, the crop would use 150 mm a month.
    """
    crops = {"beans": "crop,0.8,1", "pasture": "crop,0.5,0.25", "scrub": "native,1,1"}
    calendar = [f"{crop},{month},150,1000" for crop in crops for month in range(1, 13)]
    rows = [f"{crop},{columns}" for crop, columns in crops.items()]
    site.settings["rootzone"] = {
        "method": "monthly",
        "crops": site.table("\n".join(["crop,kind,efficiency,irrigated_fraction", *rows])),
        "calendar": site.table("\n".join(["crop,month,et [mm],root_depth [mm]", *calendar])),
        "soils": site.table(
            "soil,wilting_point,field_capacity,initial_water_content\ns,0.1,0.2,0.12"
        ),
        "precipitation": 0,
    }
    site.plant([1000], crop=["beans"])
    site.add("leak", "general_head", head=10, resistance=100)
    site.transient("2021-01-01", "2021-03-01", "month", 10)
    return site


@pytest.fixture
def data():
    """Real data sets, which are not ours to distribute."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("needs the real data sets in ../shared/data, which are not in the repository")
    return folder
