"""`xarray.open_dataset(path, engine="nmqfeed")`: the dataset that `convert --to cf-netcdf` would write."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray
from xarray.backends import BackendEntrypoint


class Backend(BackendEntrypoint):
    description = "Open NMQ/MRMS mosaics: HMRG binary, NMQ netCDF and MRMS GRIB2, gzipped or not"

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        mask_and_scale: bool = True,
        decode_times: bool = True,
    ) -> xarray.Dataset:
        # xarray imports every backend that is installed, so the decoders wait until they are needed.
        from nmqfeed.catalog import Catalog
        from nmqfeed.formats import cf
        from nmqfeed.formats.netcdf.nmq import variable_name
        from nmqfeed.mosaic.parts import Parts
        from nmqfeed.mosaic.stitch import Mosaic

        dropped = {drop_variables} if isinstance(drop_variables, str) else set(drop_variables or ())
        with Parts(Catalog()) as parts:
            parts.load(os.path.expanduser(filename_or_obj))
            mosaic = Mosaic(
                [part for part in parts.parts if variable_name(part.variable.name) not in dropped] or parts.parts
            )
            header = mosaic.header
            variables = cf.axes(header)
            for index, (variable, dtype) in enumerate(zip(header.variables, mosaic.dtypes, strict=True)):
                shape = header.nz, header.geometry.ny, header.geometry.nx
                arrays = np.empty(shape, dtype), np.empty(shape, "i1")
                for level in range(header.nz):
                    arrays[0][level], arrays[1][level] = cf.encode(mosaic, index, level)
                for (name, attributes), array in zip(cf.describe(variable, dtype).items(), arrays, strict=True):
                    variables[name] = cf.dimensions(header), array if header.heights else array[0], attributes
        packed = xarray.Dataset(variables, attrs=cf.global_attributes(header))
        return xarray.decode_cf(
            packed, mask_and_scale=mask_and_scale, decode_times=decode_times, drop_variables=dropped
        )

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        names = (".hmrg", ".hmrg.gz", ".netcdf.gz", ".grib2.gz")
        return isinstance(filename_or_obj, str | os.PathLike) and str(filename_or_obj).lower().endswith(names)
