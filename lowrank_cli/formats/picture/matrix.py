"""An image file as the paper's matrix."""

import io
from typing import Any

from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.dataset import Dataset
from lowrank_cli.formats.io.source import Source


def read_stacked(source: Source, context: ReadContext) -> Dataset:
    from lowrank_cli.formats.picture.reader import read_picture  # Pillow is loaded only for pictures

    def admit(count: int, dtype: Any) -> None:
        context.budget.require(context.budget.dense_bytes(count, dtype), "Scale the image down.")

    picture = read_picture(io.BufferedReader(source.with_random_access()), context.name, admit)
    for warning in picture.warnings:
        context.warn(warning)
    matrix = picture.stacked()
    admit(matrix.size, matrix.dtype)  # the header does not show all 16-bit colour
    return Dataset(matrix, "image", picture=picture.layout())
