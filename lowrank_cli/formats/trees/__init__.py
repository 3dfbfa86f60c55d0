"""Containers that hold a tree of arrays with attributes. What those mean is left to `conventions`."""
