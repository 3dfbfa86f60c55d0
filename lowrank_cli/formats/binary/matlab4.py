"""MAT-files of version 4, which have no signature. SciPy reads these in pure Python, and safely."""

import io
import warnings

from lowrank_cli.formats.binary import sparse
from lowrank_cli.formats.choose import choose_array
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.io.source import Source, translate_errors
from lowrank_cli.formats.variable import Format, Variable


def read_mat4(source: Source, context: ReadContext) -> Variable:
    from scipy.io import loadmat, whosmat

    source = source.with_random_access()
    context.budget.require(4 * (source.size or 0), "Save it with -v7.3, which can be streamed.")
    file = io.BytesIO(source.read())
    with translate_errors(context, Exception), warnings.catch_warnings(action="error"):
        shapes = {
            name: None if kind == "char" else tuple(map(int, shape)) for name, shape, kind in whosmat(file)
        }
        name = choose_array(shapes, context)
        context.budget.require_shape(shapes[name] or ())
        matrix = loadmat(file, variable_names=[name], spmatrix=False)[name]
    if hasattr(matrix, "coords"):
        parts = {"data": matrix.data, "row": matrix.row, "col": matrix.col}
        matrix = sparse.build_csr("coo", matrix.shape, parts, context)
    return Variable(
        matrix.astype(matrix.dtype.newbyteorder("="), copy=False), Format("MATLAB v4 .mat", ".mat")
    )
