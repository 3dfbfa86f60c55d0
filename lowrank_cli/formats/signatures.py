"""Binary formats told by their first bytes, so that only the reader that is needed has to be imported."""

import re
import struct
from pathlib import Path

LRK_MAGIC = b"\x89LRK"
_HDF5 = b"\x89HDF\r\n\x1a\n"
_ARROW = {
    rb"PAR1\x15": "Parquet",
    rb"ARROW1\0\0|FEA1.*\0": "Feather",
    rb"\xff{4}...\0[\x04-\x20]\0\0\0": "Arrow stream",
}


def is_npy(head: bytes) -> bool:
    return head.startswith(b"\x93NUMPY")


def is_hdf5(head: bytes) -> bool:
    return any(head.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048))


def has_user_block(path: Path) -> bool:
    """Whether HDF5 starts after a block of other bytes that is too long for `is_hdf5` to see past."""
    with path.open("rb", buffering=0) as file:
        for power in range(12, path.stat().st_size.bit_length()):
            file.seek(1 << power)
            if file.read(len(_HDF5)) == _HDF5:
                return True
    return False


def is_classic_netcdf(head: bytes) -> bool:
    return head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05"))


def arrow_format(head: bytes) -> str | None:
    return next((name for magic, name in _ARROW.items() if re.match(magic, head, re.DOTALL)), None)


def is_old_workbook(head: bytes) -> bool:
    """The newer kinds are zip archives, and are told by their members."""
    return head.startswith(b"\xd0\xcf\x11\xe0")


def is_mat(head: bytes) -> bool:
    return head[124:128] in (b"\x00\x01IM", b"\x01\x00MI")


def is_mat4(head: bytes) -> bool:
    """Whether the file starts with a type, a shape, a flag for complex values, and a name."""
    for order, machine in (("<", 0), (">", 1000)):
        kind, _, _, imaginary, length = struct.unpack(f"{order}5I", head[:20].ljust(20))
        name = head[20 : 20 + length]
        if 0 <= kind - machine <= 52 and imaginary < 2 and name[:1].isalpha() and name.endswith(b"\0"):
            return True
    return False


def is_safetensors(head: bytes) -> bool:
    """The length of a JSON header, and its start."""
    return bool(re.match(rb'....\0\0\0\0\{\s*"', head, re.DOTALL))


def is_tiff(head: bytes) -> bool:
    return head.startswith((b"II*\0", b"II+\0", b"MM\0*", b"MM\0+"))


def is_grib(head: bytes) -> bool:
    """The mark and the edition, perhaps after a bulletin's heading."""
    return bool(re.match(rb".{0,100}GRIB...[\x01\x02]", head, re.DOTALL))
