"""A 33-level GRIB2 volume, beside ecCodes: python -m benchmarks.grib2 [FOLDER]"""

from benchmarks.common import NMQFEED, baseline, configure, cycle_folder, measure, scratch

if __name__ == "__main__":
    with scratch() as work:
        volume = cycle_folder(work, "grib2")
        eccodes, paths = baseline("eccodes", volume), sorted(volume.glob("*.gz"))
        costs = {
            "ecCodes": eccodes,
            "nmqfeed inspect": measure(NMQFEED, "inspect", *paths),
            "nmqfeed ingest": measure(NMQFEED, "ingest", "-c", configure(work), *paths),
        }
        for name, cost in costs.items():
            print(f"{name:<18}{cost}   {eccodes.cpu / cost.cpu:4.1f} x ecCodes per core")
        print(
            f"{'stack to CF':<18}{measure(NMQFEED, 'convert', *paths, '-o', work / 'volume.nc', '--to', 'cf-netcdf')}"
        )
