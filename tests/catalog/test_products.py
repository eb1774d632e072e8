import numpy as np
import pytest

from nmqfeed.catalog import Catalog
from tests.writers import grib2


@pytest.mark.parametrize(
    ("name", "cadence", "delay", "period"),
    [
        ("NLDN_CG_005min_AvgDensity", 60, None, 300),
        ("MESHMax1440min", 1800, None, 86400),
        ("MultiSensor_QPE_03H_Pass2", 3600, 3600, 10800),
        ("RadarOnly_QPE_15M", 900, None, 900),
        ("H50AboveM20C", 120, None, None),
    ],
)
def test_the_times_of_a_product(name, cadence, delay, period):
    kind = Catalog().product(name)
    assert (kind.cadence, kind.delay, kind.period) == (cadence, delay, period)


def test_flags_have_meanings():
    assert dict(Catalog().product("PrecipFlag").flags)[7] == "rain with hail"
    assert dict(Catalog().product("PCP_PHASE").flags) == {0: "none", 1: "liquid", 3: "frozen"}


def test_rain_can_exceed_the_flash_flood_guidance(inspect):
    (entry,) = inspect(grib2(np.tile([[-999, 0], [40, 250]], (10, 10)), parameter=(12, 26)))
    assert (entry["fields"][0]["units"], entry["fields"][0]["max"]) == ("%", 250)
    assert not [warning for warning in entry["warnings"] if "range" in warning]


@pytest.mark.parametrize(("parameter", "special"), [((12, 1), -9999), ((12, 1), -999), ((2, 5), -99900)])
def test_special_values_of_older_and_newer_files(inspect, parameter, special):
    (entry,) = inspect(grib2(np.tile([[special, 0], [4, 25]], (10, 10)), parameter=parameter, decimals=0, bits=24))
    assert (entry["fields"][0]["valid_cells"], entry["fields"][0]["min"]) == (300, 0)
