import pytest

from nmqfeed.util.units import duration_text, parse_duration, parse_height, parse_size


@pytest.mark.parametrize(("text", "seconds"), [("0", 0), ("1.5h", 5400), ("2 Days", 172800), ("6 months", 183 * 86400)])
def test_durations(text, seconds):
    assert parse_duration(text) == seconds


@pytest.mark.parametrize("text", ["", "10", "10 parsecs", "1h30", "1s" * 50])
def test_what_is_no_duration(text):
    with pytest.raises(ValueError, match="not a duration"):
        parse_duration(text)


@pytest.mark.parametrize(
    ("seconds", "text"),
    [(0, "0s"), (-0.4, "0s"), (59.6, "1m"), (750, "12m30s"), (-90, "-1m30s"), (3601, "1h"), (90000, "1d1h")],
)
def test_durations_as_text(seconds, text):
    assert duration_text(seconds) == text


@pytest.mark.parametrize(("text", "size"), [("12", 12), ("2 GB", 2 * 10**9), ("1KiB", 1024)])
def test_sizes(text, size):
    assert parse_size(text) == size


@pytest.mark.parametrize(("text", "metres"), [("3000", 3000), ("-50 m", -50), ("2.25km", 2250)])
def test_heights(text, metres):
    assert parse_height(text) == metres
