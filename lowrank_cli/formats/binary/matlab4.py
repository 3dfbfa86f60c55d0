"""MAT-files of version 4, which have no signature. SciPy reads these in pure Python, and safely."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lowrank_cli.formats.binary import sparse
from lowrank_cli.formats.choose import choose_array
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.io.source import Source, translate_errors
from lowrank_cli.formats.variable import Format, Variable

MAT4 = Format("MATLAB v4 .mat", ".mat")


def read_mat4(source: Source, context: ReadContext) -> Variable:
    from scipy.io import loadmat, whosmat

    with opened(source, context) as file:
        shapes = {
            name: None if kind == "char" else tuple(map(int, shape)) for name, shape, kind in whosmat(file)
        }
        name = choose_array(shapes, context)
        context.budget.require_shape(shapes[name] or ())
        matrix = loadmat(file, variable_names=[name], spmatrix=False)[name]
    return Variable(checked(matrix, context), MAT4)


@contextmanager
def opened(source: Source, context: ReadContext) -> Iterator[io.BytesIO]:
    source = source.with_random_access()
    context.budget.require(4 * (source.size or 0), "Save it with -v7.3, which can be streamed.")
    with translate_errors(context, Exception), warnings.catch_warnings(action="error"):
        yield io.BytesIO(source.read())


def checked(matrix: Any, context: ReadContext) -> Any:
    """What SciPy has read, in this machine's byte order, and as a CSR array if it is sparse."""
    if hasattr(matrix, "coords"):
        if all(matrix.shape):
            context.budget.require_shape(matrix.shape)
        parts = {"data": matrix.data, "row": matrix.row, "col": matrix.col}
        matrix = sparse.build_csr("coo", matrix.shape, parts, context)
    return matrix.astype(matrix.dtype.newbyteorder("="), copy=False)
