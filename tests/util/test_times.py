import time

import pytest

from nmqfeed.util.times import parse_time, time_in_name
from tests.writers import T0


@pytest.fixture
def far_from_utc():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "XYZ-9")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize(
    "text",
    [
        "2011-03-15T12:35:00Z",
        "2011-03-15t12:35z",
        "2011-03-15 12:35",
        "2011/3/15 12:35:00 UTC",
        " 20110315-123500 ",
        "20110315.1235",
        "201103151235",
        "20110315T123500Z",
        "2011-03-15T07:35-05:00",
        "2011-03-15T18:05:00+0530",
        "15 Mar 2011 12:35",
        "March 15, 2011, 12:35 UTC",
        "15.03.2011 12:35",
        "3/15/2011 12:35",
        "2011-03-15T13:35:00 01:00",
        "2011-03-15T12:35:00.000Z",
        "2h",
        "2 hours ago",
        "-120m",
        "1h60m",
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


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("20110315-123500.netcdf.gz", (T0, 1)),
        ("CREF.20110315.1235.gz", (T0, 60)),
        ("CREF.20110332.1235.gz", None),
        ("120110315-123500", None),
        ("latest.gz", None),
    ],
)
def test_the_time_in_a_name_and_its_precision(name, expected):
    assert time_in_name(name) == expected
