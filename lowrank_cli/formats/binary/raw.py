"""Headerless binary, whose type and shape the user gives."""

import numpy as np

from lowrank_cli.formats.binary.flat import Header, read_flat
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.dataset import Dataset
from lowrank_cli.formats.io.archives import decompressed
from lowrank_cli.formats.io.source import Source
from lowrank_cli.formats.options import parse_raw


def read_raw(source: Source, context: ReadContext) -> Dataset:
    kind, shape = parse_raw(context.options.raw or "")
    header = Header(shape, False, np.dtype(kind).newbyteorder("<"), "--raw")
    if source.size not in (None, header.size):  # else the first bytes are numbers, whatever they look like
        source = decompressed(source) or source
    if source.size not in (None, header.size):
        raise context.error(
            f"--raw {context.options.raw} takes {header.size:,} bytes, and the file has {source.size:,}. "
            "Check the type and the shape."
        )
    return read_flat(source, header, context, "raw binary")
