import io

import numpy as np
import pytest
from PIL import Image, ImageColor

from nmqfeed.catalog import Catalog
from nmqfeed.catalog.products import STORM_FIELDS
from nmqfeed.render import picture, style
from tests.harness import nmqfeed
from tests.writers import T0, grib2, hmrg, netcdf, volume

RED_60_DBZ = (0xA0, 0, 0)


def map_of(png):
    return np.asarray(Image.open(io.BytesIO(png)).convert("RGB"))[44:-62]


def has(pixels, colour):
    return (pixels == colour).all(-1)


def test_a_core_of_one_cell_survives_and_the_three_kinds_of_nothing_differ(saved):
    cells = np.full((2001, 1001), -990)
    cells[1500:] = -9990
    cells[503, 507] = 610
    pixels = map_of(picture.picture([saved(hmrg(cells, north=40, west=-90, step=0.01))], Catalog(), stitch=True))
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
    assert [
        has(map_of(picture.picture([path], Catalog(), height=h)), RED_60_DBZ).mean() > 0.9 for h in (None, 8000)
    ] == [False, True]


def test_a_netcdf_volume_with_unusual_levels_is_not_drawn_at_the_wrong_one(site, saved):
    cells = np.full((4, 21, 31), -990, "i2")
    cells[1] = 620
    path = saved(netcdf({"mrefl_mosaic": cells}, heights=(1500, 3000, 4000, 8000)))
    assert has(map_of(picture.picture([path], site.config.catalog, height=3000)), RED_60_DBZ).mean() > 0.9


def test_every_product_can_be_drawn(saved):
    path = saved(netcdf(STORM_FIELDS))
    pictures = [picture.picture([path], Catalog(), product=name, width=600) for name in STORM_FIELDS]
    pictures += (
        picture.picture([saved(grib2(parameter=p))], Catalog(), width=600) for p in ((6, 0), (6, 1), (3, 0), (99, 9))
    )
    assert len(set(pictures)) == 22 and all(len(np.unique(map_of(png)[..., 1])) > 2 for png in pictures)


def test_the_command_draws_files_and_the_archive(site, saved, tmp_path):
    nmqfeed("plot", saved(hmrg()), "-o", tmp_path / "a.png")
    assert (
        "no input holds vil"
        in nmqfeed("plot", saved(hmrg()), "-o", tmp_path / "b.png", "--product", "vil", status=1).stderr
    )
    site.take(hmrg() + hmrg(when=T0 + 300, seed=1))
    site.run("plot", "-o", tmp_path / "b.png", "--tile", "1", "--time", "20110315-1235")
    assert np.array_equal(*(map_of((tmp_path / name).read_bytes()) for name in ("a.png", "b.png")))
