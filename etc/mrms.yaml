# For today's MRMS GRIB2 feed, with the entries of ldm/pqact-mrms.conf.
# Every MRMS product that arrives is archived. List here the ones that you requested and want tracked.

data_dir: /var/lib/nmqfeed
listen: 127.0.0.1:9388

feeds:
  conus:
    grid: mrms
    tiles: [CONUS]
    products:
      - MergedReflectivityQC            # 3-D: complete when all 33 levels are there
      - MergedReflectivityQCComposite
      - PrecipRate
      - MultiSensor_QPE_01H_Pass1       # hourly
      - MultiSensor_QPE_01H_Pass2
    deadline: 6m
    # MRMS blends in the Canadian scans that it has, however stale, and holds no file back for them.
    canadian_delay: 0s
    # These wait for gauge reports, and usually take about 20 and 60 minutes. Without `deadline` above,
    # these would be their defaults.
    # Set all deadlines from the latencies in `nmqfeed report`.
    product_deadlines: {MultiSensor_QPE_01H_Pass1: 35m, MultiSensor_QPE_01H_Pass2: 75m}
  # outside-conus:
  #   grid: mrms
  #   tiles: [ALASKA, HAWAII, CARIB, GUAM]
  #   products: [MergedReflectivityQCComposite, PrecipRate]
  #   deadline: 6m

retention:
  products: {MergedReflectivityQC: 30d}  # about 17 GB a day in summer
