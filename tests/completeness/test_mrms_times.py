import pytest

from nmqfeed.catalog import Catalog
from nmqfeed.config.feeds import FeedSettings
from nmqfeed.queries.answers import Period
from nmqfeed.queries.availability import availability_report
from nmqfeed.store.ledger.connection import Ledger
from nmqfeed.store.records import Series
from tests.monitoring.test_alerts import START, record

LIGHTNING = "NLDN_CG_001min_AvgDensity"


def feed_of(*products, **settings):
    return FeedSettings.model_validate({"tiles": ["CONUS"], "products": list(products)} | settings).resolve(
        "mrms", Catalog()
    )


def arrive(ledger, product, valid_time, latency=60):
    record(ledger, Series("mrms", "CONUS", product, "grib2", None, (product,), False), valid_time, latency)


@pytest.mark.parametrize(
    ("settings", "cycles"), [({}, 10), ({"cadence": "2m"}, 5), ({"product_cadences": {"NLDN_CG_001min": "2m"}}, 5)]
)
def test_lightning_that_loses_every_second_file(tmp_path, settings, cycles):
    feed = feed_of(LIGHTNING, "PrecipRate", **settings)
    with Ledger(tmp_path, write=True) as ledger, ledger.transaction():
        for minute in range(0, 10, 2):
            arrive(ledger, LIGHTNING, START + 60 * minute)
        rows = availability_report(ledger, [feed], Period(START, START + 599), START + 3600).rows
    assert {row.product: (row.cycles, row.complete) for row in rows} == {LIGHTNING: (cycles, 5), "PrecipRate": (5, 0)}


def test_a_product_does_not_outrun_another_grid():
    assert FeedSettings(products=["PrecipRate"]).resolve("nmq", Catalog()).cadences == {"PrecipRate": 300}


PASS1, PASS2 = "MultiSensor_QPE_01H_Pass1", "MultiSensor_QPE_01H_Pass2"


@pytest.mark.parametrize(
    ("settings", "minutes"),
    [
        ({}, [10, 35, 75]),
        ({"deadline": "10m"}, [10, 10, 10]),
        ({"tile_deadlines": {"CONUS": "20m"}}, [20, 20, 20]),
        ({"product_deadlines": {PASS2: "61m"}}, [10, 35, 61]),
    ],
)
def test_a_known_delay_gives_the_default_deadline(settings, minutes):
    feed = feed_of("PrecipRate", PASS1, PASS2, **settings)
    assert [feed.deadline_for("CONUS", name) / 60 for name in feed.products] == minutes
