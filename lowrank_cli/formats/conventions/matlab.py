"""MATLAB's v7.3 files, in which columns are HDF5's rows."""

from typing import Any

from lowrank_cli.formats.conventions.variable import Variable, text_attribute


def variable(node: Any) -> Variable | None:
    if "MATLAB_sparse" in node.attrs:
        shape = int(node.attrs["MATLAB_sparse"]), node["jc"].shape[0] - 1
        return Variable(node, shape, layout="csc", parts={"data": "data", "indices": "ir", "indptr": "jc"})
    if "MATLAB_class" not in node.attrs or not hasattr(node, "shape"):
        return None
    if text_attribute(node, "MATLAB_class") == "char" or "MATLAB_object_decode" in node.attrs:
        return Variable(node, None)
    return Variable(node, (0, 0) if "MATLAB_empty" in node.attrs else node.shape[::-1], transposed=True)
