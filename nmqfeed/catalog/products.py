"""The products: NMQ's by the names in their headers, MRMS GRIB2's by their numbers."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Literal

NO_ECHO, NO_COVERAGE = -99, -999


@dataclass(frozen=True, slots=True)
class ProductType:
    name: str
    title: str = ""
    units: str = ""
    scale: int = 10  # in NMQ files
    limits: tuple[float, float] | None = None  # what is physically possible
    no_echo: tuple[float, ...] = (NO_ECHO,)
    no_coverage: tuple[float, ...] = (NO_COVERAGE,)
    missing: int = NO_COVERAGE  # what an NMQ header declares
    header_names: tuple[str, ...] = ()  # in HMRG; the first is the one written
    volume: bool = False
    amount: bool = False  # never negative, so every negative value is special
    cadence: int | None = None  # where it is not the grid's

    @property
    def tells_coverage(self) -> bool:
        """False where one value stands for both "nothing there" and "no radar looked"."""
        return bool(self.no_coverage)


_DBZ = (-40, 100)


def _reflectivity(name: str, title: str, *header_names: str, volume: bool = False) -> ProductType:
    return ProductType(name, title, "dBZ", limits=_DBZ, header_names=header_names, volume=volume)


def _height(name: str, title: str, *header_names: str, units: str = "kmMSL") -> ProductType:
    return ProductType(name, title, units, 1000, (0, 25), (-1, NO_ECHO, NO_COVERAGE), (), -1, header_names)


def _sparse(name: str, title: str, units: str, most: int, *header_names: str) -> ProductType:
    scale, least = (1, -1) if units == "flag" else (10, 0)
    return ProductType(name, title, units, scale, (least, most), (NO_COVERAGE, NO_ECHO), (), NO_COVERAGE, header_names)


MOSAIC = _reflectivity("mrefl_mosaic", "3-D reflectivity", "mosaicked refl", "mosaicked_refl1", volume=True)
NMQ_PRODUCTS = {
    product.name: product
    for product in (
        MOSAIC,
        _reflectivity("cref", "Composite reflectivity", "CREF", "composite refl"),
        _height("hgt_cref", "Height of the composite reflectivity", "CREFH"),
        _reflectivity("lcr_low", "Layer composite reflectivity, 0-24 kft", "LCR_LOW"),
        _reflectivity("lcr_high", "Layer composite reflectivity, 24-60 kft", "LCR_HIGH"),
        _reflectivity("lcr_super", "Layer composite reflectivity, 33-60 kft", "LCR_SUPER"),
        _height("etp18", "Echo top (18 dBZ)", "ETP", "ETP18"),
        _height("strmtop30", "Storm top (30 dBZ)", "STRMTOP", "STRMTOP30", "ETP30"),
        _sparse("shi", "Severe hail index", "n/a", 3000, "SHI"),
        _sparse("posh", "Probability of severe hail", "%", 100, "POSH"),
        _sparse("mehs", "Maximum estimated hail size", "mm", 300, "MEHS"),
        _reflectivity("hsr", "Hybrid scan reflectivity", "HSR"),
        _height("hsrh", "Height of the hybrid scan", "HSRH", units="kmAGL"),
        _reflectivity("lcref", "Low-level composite reflectivity", "LCREF"),
        _height("hgt_lcref", "Height of the low-level composite reflectivity", "LCREFH"),
        _sparse("vil", "Vertically integrated liquid", "kg/m2", 300, "VIL"),
        _sparse("vilD", "VIL density", "g/m3", 50, "VILD"),
        _sparse("pcp_flag", "Precipitation flag", "flag", 100, "PCPFLAG"),
        _sparse("pcp_type", "Precipitation type", "flag", 100, "PCPTYPE", "PCP_PHASE"),
        _sparse("cs_pcp_flag", "Convective/stratiform flag", "flag", 100, "CS_PCP_FLAG", "CSPCPFLAG"),
    )
}
# The fields of a 2-D netCDF file, in its order. Archived paths rest on this set, so it never changes.
STORM_FIELDS = tuple(NMQ_PRODUCTS)[1:19]
DERIVABLE = tuple(name for name in STORM_FIELDS if not name.startswith("pcp_"))  # the others need temperatures
Target = Literal["nmq-netcdf", "hmrg", "cf-netcdf"]
SUFFIXES = {"nmq-netcdf": ".netcdf.gz", "hmrg": ".hmrg.gz", "cf-netcdf": ".nc"}  # of the formats that can be written

# What stands for a product's name where a file is not one known, received field: all 18 storm fields, or a prefix for
# another set of fields, an unknown product, or something computed locally.
STORM_SET, FIELD_SET, OTHER, DERIVED = GROUPS = ("mosaic2d", "fields-", "other-", "derived-")

_MRMS_VOLUMES = {"MergedReflectivityQC", "ConusPlusMergedReflectivityQC", "MergedRhoHV", "MergedZdr"}
_MRMS_LIMITS = {"dBZ": _DBZ, "%": (0, 100), "km MSL": (0, 25), "m MSL": (0, 25000), "mm": (0, 5000), "mm/hr": (0, 2000)}


@cache
def mrms_products() -> dict[tuple[int, int, int], ProductType]:
    """By GRIB2 discipline, category and number."""
    products = {}
    for line in Path(__file__).with_name("mrms.txt").read_text().splitlines():
        if not line.startswith("#"):
            parameter, name, units, minutes, no_echo, no_coverage = (cell.strip() for cell in line.split("|"))
            category, number = map(int, parameter.split("."))
            products[209, category, number] = ProductType(
                name,
                name,
                units,
                limits=_MRMS_LIMITS.get(units),
                no_echo=(int(no_echo),) if no_echo else (),
                no_coverage=(int(no_coverage),) if no_coverage else (),
                volume=name in _MRMS_VOLUMES,
                amount=no_echo == "-1",
                cadence=int(minutes) * 60 if minutes else None,
            )
    return products
