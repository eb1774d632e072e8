"""Write one full-size cycle of simulated storms, as HMRG and netCDF: python -m benchmarks.simulate FOLDER"""

import gzip
import sys
from pathlib import Path

from nmqfeed.catalog.grids import NMQ
from nmqfeed.demo import weather
from nmqfeed.times import stamp

TIME = 1300192500

if __name__ == "__main__":
    for tile in NMQ.tiles:
        for products in weather.tile_products(NMQ, tile, TIME):
            for format, suffix in (("hmrg", ".gz"), ("netcdf", ".netcdf.gz")):
                for name, content in weather.encodings(products, format):
                    path = Path(sys.argv[1], format, f"tile{tile}", name, stamp(TIME) + suffix)
                    path.parent.mkdir(parents=True, exist_ok=True)
                    path.write_bytes(gzip.compress(content, 6, mtime=0))
