import os
import time

import pytest

from nmqfeed.catalog.radars import network
from nmqfeed.util.times import parse_time
from nmqfeed.util.units import duration_text, parse_duration, parse_size
from tests.writers import T0


@pytest.fixture
def far_from_utc():
    before = os.environ.get("TZ")
    os.environ["TZ"] = "XYZ-9"
    time.tzset()
    yield
    os.environ.pop("TZ") if before is None else os.environ.update(TZ=before)
    time.tzset()


@pytest.mark.parametrize(
    "text",
    [
        *(
            "2011-03-15T12:35:00Z",
            "2011-03-15t12:35z",
            "2011-03-15 12:35",
            "2011/3/15 12:35:00 UTC",
            " 20110315-123500 ",
        ),
        *("20110315.1235", "201103151235", "20110315T123500Z", "2011-03-15T07:35-05:00", "2011-03-15T18:05:00+0530"),
        *("15 Mar 2011 12:35", "March 15, 2011, 12:35 UTC", "15.03.2011 12:35", "3/15/2011 12:35"),
        *("2011-03-15T13:35:00 01:00", "2011-03-15T12:35:00.000Z", "2h", "2 hours ago", "-120m", "1h60m"),
    ],
)
def test_spellings(text, far_from_utc):
    assert parse_time(text, T0 + 7200) == T0


def test_a_date_is_its_whole_day():
    assert parse_time("2011-03-15", 0, end=True) - parse_time("20110315", 0) == 86399
    assert parse_time("yesterday", T0 + 86400) == parse_time("2011-03-15", 0)


@pytest.mark.parametrize("text", ["", "03/04/2011", "2011-13-01", "2011-03-15T25:00", "soon", "12", "1066-10-14"])
def test_what_is_no_time(text):
    with pytest.raises(ValueError, match="not a time"):
        parse_time(text, T0)


def test_durations_and_sizes():
    assert [parse_duration(text) for text in ("0", "1.5h", "2 Days", "6 months")] == [0, 5400, 172800, 183 * 86400]
    assert [parse_size(text) for text in ("12", "2 GB", "1KiB")] == [12, 2 * 10**9, 1024]
    assert [duration_text(seconds) for seconds in (0, 59.6, 750, -90, 90000)] == [
        "0s",
        "1m",
        "12m30s",
        "-1m30s",
        "1d1h",
    ]


def test_radar_networks():
    expected = {"wsr88d": "KTLX PHKI TJUA", "tdwr": "TOKC", "canadian": "WUJ XSS CWKR CASR", "other": "RCWF ISHI 7"}
    assert all(network(radar) == name for name, radars in expected.items() for radar in radars.split())
