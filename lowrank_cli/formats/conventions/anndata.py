"""AnnData's sparse groups, in the present encoding and the one before."""

from typing import Any

from lowrank_cli.formats.conventions.variable import Variable, text_attribute


def variable(node: Any) -> Variable | None:
    encoding = text_attribute(node, "encoding-type") or text_attribute(node, "h5sparse_format")
    if (layout := encoding.removesuffix("_matrix")) not in ("csr", "csc"):
        return None
    shape = tuple(map(int, node.attrs["shape" if "shape" in node.attrs else "h5sparse_shape"]))
    return Variable(node, shape, layout=layout, parts={name: name for name in ("data", "indices", "indptr")})
