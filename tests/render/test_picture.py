import io

import numpy as np
import pytest
from PIL import Image, ImageColor

from nmqfeed.catalog import Catalog, Geometry
from nmqfeed.catalog.products import STORM_FIELDS
from nmqfeed.formats.model import Variable
from nmqfeed.mosaic.parts import ValueRange
from nmqfeed.render import maps, palettes, picture, style
from tests.harness import nmqfeed
from tests.writers import T0, grib2, hmrg, netcdf, volume

RED_60_DBZ = (0xA0, 0, 0)


def map_of(png):
    """The pixels between the title and the legend."""
    return np.asarray(Image.open(io.BytesIO(png)).convert("RGB"))[44:-62]


def has(pixels, colour):
    return (pixels == colour).all(-1)


def is_mostly_red(png):
    return has(map_of(png), RED_60_DBZ).mean() > 0.9


def test_a_core_of_one_cell_survives_and_the_three_kinds_of_nothing_differ(saved):
    cells = np.full((2001, 1001), -990)
    cells[1500:] = -9990
    cells[503, 507] = 610
    tile_7 = saved(hmrg(cells, north=40, west=-90, step=0.01))
    pixels = map_of(picture.picture([tile_7], Catalog(), stitch=True))
    height, width = pixels.shape[:2]

    def at(lat, lon):
        return int((55 - lat) / 35 * height), int((lon + 130) / 70 * width)

    assert np.abs(np.argwhere(has(pixels, RED_60_DBZ)) - at(34.97, -84.93)).max() <= 1
    assert tuple(pixels[at(27, -87)]) == ImageColor.getrgb(style.NO_ECHO)
    assert tuple(pixels[at(24.5, -87)]) == ImageColor.getrgb(style.NO_COVERAGE)
    assert tuple(pixels[at(25, -125)]) in map(ImageColor.getrgb, (style.MISSING, style.HATCH))
    row, column = at(35, -87)  # the border of Tennessee and Alabama
    assert pixels[row - 2 : row + 3, column].max() > 60


@pytest.mark.parametrize("make", [lambda cells: volume(cells=cells), lambda cells: netcdf({"mrefl_mosaic": cells})])
def test_the_level_asked_for_is_drawn(saved, make):
    cells = np.full((4, 21, 31), -990, "i2")
    cells[3] = 620
    path = saved(make(cells))
    assert not is_mostly_red(picture.picture([path], Catalog()))
    assert is_mostly_red(picture.picture([path], Catalog(), height=8000))


def test_a_netcdf_volume_with_unusual_levels_is_not_drawn_at_the_wrong_one(site, saved):
    cells = np.full((4, 21, 31), -990, "i2")
    cells[1] = 620
    path = saved(netcdf({"mrefl_mosaic": cells}, heights=(1500, 3000, 4000, 8000)))
    assert is_mostly_red(picture.picture([path], site.config.catalog, height=3000))


def test_every_product_can_be_drawn(saved):
    path = saved(netcdf(STORM_FIELDS))
    pictures = [picture.picture([path], Catalog(), product=name, width=600) for name in STORM_FIELDS]
    for parameter in ((6, 0), (6, 1), (3, 0), (99, 9)):
        pictures.append(picture.picture([saved(grib2(parameter=parameter))], Catalog(), width=600))
    assert len(set(pictures)) == 22
    for png in pictures:
        greens = map_of(png)[..., 1]
        assert len(np.unique(greens)) > 2


def test_the_command_draws_files_and_the_archive(site, saved, tmp_path):
    nmqfeed("plot", saved(hmrg()), "-o", tmp_path / "a.png")
    refused = nmqfeed("plot", saved(hmrg()), "-o", tmp_path / "b.png", "--product", "vil", status=1)
    assert "no input holds vil" in refused.stderr
    site.take(hmrg() + hmrg(when=T0 + 300, seed=1))
    site.run("plot", "-o", tmp_path / "b.png", "--tile", "1", "--time", "20110315-1235")
    from_file = map_of((tmp_path / "a.png").read_bytes())
    from_archive = map_of((tmp_path / "b.png").read_bytes())
    assert np.array_equal(from_file, from_archive)


@pytest.mark.parametrize(
    ("size", "expected"),
    [
        (maps.Size(width=2, height=1), [[5, 8]]),
        (maps.Size(width=1, height=3), [[8], [8], [5]]),
    ],
)
def test_a_pixel_takes_the_greatest_of_its_cells(size, expected):
    assert maps.shrink(np.array([[1, 2, 8, 4], [5, 0, 3, 3]]), size).tolist() == expected


@pytest.mark.parametrize(
    ("geometry", "expected"),
    [
        (Geometry(nx=202, ny=101, nw_lat=0.5, nw_lon=0), (1000, 500)),
        (Geometry(nx=404, ny=101, nw_lat=60.5, nw_lon=0), (1000, 500)),
        (Geometry(nx=101, ny=101, nw_lat=0.5, nw_lon=0), (800, 800)),
    ],
)
def test_a_map_keeps_its_shape_and_is_not_too_tall(geometry, expected):
    assert picture.map_size(geometry, max_width=1000) == expected


@pytest.mark.parametrize(
    ("name", "units", "values", "first_steps"),
    [
        ("cref", "dBZ", ValueRange(0, 1), [-30, -10]),
        ("etp18", "kmMSL", ValueRange(0, 500), [0, 1]),
        ("SHI", "dBZ", None, [0, 5]),
        ("unknown", "1/s", ValueRange(-3, 20), [-4, -2]),
        ("unknown", "1/s", ValueRange(7, 7), [7, 8]),
        ("unknown", "1/s", None, [0, 1]),
    ],
)
def test_a_palette_goes_by_name_then_units_then_values(name, units, values, first_steps):
    variable = Variable(name, units, scale=1, no_echo=(), no_coverage=())
    assert palettes.choose(variable, values).steps[:2] == first_steps


def test_a_category_that_is_not_listed_is_other():
    palette = palettes.choose(Variable("PrecipFlag", "flag", scale=1, no_echo=(), no_coverage=()), None)
    places = palette.places(np.array([3, 4, 7]))
    assert [palette.labels[place] for place in places] == ["snow", "other", "hail"]
