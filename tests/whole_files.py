"""Data sets to compress whole."""

from pathlib import Path

import netCDF4
import numpy as np

from tests.codec.array.support import field

FIELD = field((6, 12, 16), "f4", noise=0.05)
MODELS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4_CLASSIC", "NETCDF4"]
OLD = Path(__file__).parent / "codec/array/golden/named.lrk"  # version 64: u, with its coordinates


def weather(path, model="NETCDF4"):
    with netCDF4.Dataset(path, "w", format=model) as root:
        root.setncatts({"title": "Wetter für alle", "levels": np.array([1, 2], "i2")})
        axes, units = ("time", "lat", "lon"), ("days since 2001-01-01", "degrees_north", "degrees_east")
        for name, side, unit in zip(axes, FIELD.shape, units, strict=True):
            root.createDimension(name, None if name == "time" else side)
            root.createVariable(name, "f8", name)[:] = np.arange(side) * 1.5
            root[name].units = unit
        root.createVariable("u", "f4", axes, zlib=True, complevel=3)[:] = FIELD
        root.createVariable("v", "f4", axes, fill_value=-999)[:] = np.ma.masked_greater(FIELD**3, 0.8)
        root.createVariable("packed", "i2", axes, fill_value=-32767).scale_factor = 0.001
        root["packed"][:] = np.ma.masked_less(FIELD, -0.9)
        root.createVariable("crs", "i4").grid_mapping_name = "latitude_longitude"
        root.createDimension("letter", 2)
        root.createVariable("code", "S1", ("time", "letter"))[:] = np.full((6, 2), b"a")
        if model == "NETCDF4":
            root.createVariable("station", str, "lat")[:] = np.array([f"Köln {n}" for n in range(12)], object)
            kinds = root.createEnumType("u1", "kinds", {"sea": 0, "land": 200})
            root.createVariable("cover", kinds, axes[1:])[:] = np.uint8(200) * (FIELD[0] > 0)
            inner = root.createGroup("inner")
            inner.note = "a group"
            inner.createDimension("none", None)
            inner.createVariable("empty", "f4", ("none", "lat"))
            inner.createVariable("w", "f8", axes)[:] = -FIELD
            root.createGroup("bare")
    return Path(path)
