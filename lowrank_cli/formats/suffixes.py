"""The one rule for an output's suffix: it never names a format that the file does not have."""

import re
from collections.abc import Collection
from pathlib import Path

from lowrank_cli.errors import UsageError

_KNOWN = re.compile(
    r"\.(lrk|png|jpe?g|tiff?|webp|avif|bmp|gif|p[abfgnp]m|jp[2cfx]|jpe|j2[ck]|jx[lr]|jfif|hei[cf]|apng|svgz?"
    r"|pdf|e?ps|psd|xcf|ico|icns|tga|pcx|dds|dib|qoi|exr|hdr|dng|cr[23]|nef|arw|raw|dcm|fits?|mp4|np[yz]|mat"
    r"|mtx|h5|hdf5|h5ad|nc|zarr|parquet|pkl|rds|[ct]sv|txt|json|html?|docx?|xlsx?|zip|tar|gz|bz2|xz|zst|7z)"
)


def check_suffix(
    path: Path, content: str, written: Collection[str], *, has_default: bool = False, remedy: str = ""
) -> None:
    """`content` goes to files with the suffixes `written`, or in a default format to a name of no format."""
    suffix = path.suffix.lower()
    if suffix not in written and not (has_default and str(path) != "-" and not _KNOWN.fullmatch(suffix)):
        raise UsageError(
            f"lowrank does not write {content} to {path}. End the name in {', '.join(written)}{remedy}."
        )
