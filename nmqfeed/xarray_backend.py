"""`xarray.open_dataset(path, engine="nmqfeed")`: the dataset that `convert --to cf-netcdf` would write.

xarray imports every backend that is installed, so the decoders are imported only when they are needed.
"""

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray
from xarray.backends import BackendEntrypoint

if TYPE_CHECKING:
    from nmqfeed.mosaic.stitch import Mosaic

_SUFFIXES = (".hmrg", ".hmrg.gz", ".netcdf.gz", ".grib2.gz")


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
        from nmqfeed.catalog import Catalog
        from nmqfeed.formats.netcdf.nmq import variable_name
        from nmqfeed.mosaic.parts import Parts
        from nmqfeed.mosaic.stitch import Mosaic

        dropped = {drop_variables} if isinstance(drop_variables, str) else set(drop_variables or ())
        with Parts(Catalog()) as parts:
            parts.load(os.path.expanduser(filename_or_obj))
            wanted = [part for part in parts.parts if variable_name(part.variable.name) not in dropped]
            # Even if every field is dropped, the coordinates have to come from one.
            packed = _packed_dataset(Mosaic(wanted or parts.parts))
        return xarray.decode_cf(
            packed, mask_and_scale=mask_and_scale, decode_times=decode_times, drop_variables=dropped
        )

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        if not isinstance(filename_or_obj, str | os.PathLike):
            return False
        return str(filename_or_obj).lower().endswith(_SUFFIXES)


def _packed_dataset(mosaic: "Mosaic") -> xarray.Dataset:
    """As it would stand in the file, before xarray applies scales and fill values."""
    from nmqfeed.formats import cf

    header = mosaic.header
    variables = cf.axes(header)
    for index, variable in enumerate(header.variables):
        dtype = mosaic.dtypes[index]
        packed = np.empty(header.shape, dtype)
        status = np.empty(header.shape, cf.STATUS_TYPE)
        for level in range(header.nz):
            packed[level], status[level] = cf.encode(mosaic, index, level)
        described = cf.describe(variable, dtype)
        for (name, attributes), volume in zip(described.items(), (packed, status), strict=True):
            values = volume if header.heights else volume[0]
            variables[name] = cf.Described(cf.dimensions(header), values, attributes)
    return xarray.Dataset(variables, attrs=cf.global_attributes(header))
