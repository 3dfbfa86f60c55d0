"""Comparisons of two NetCDF or HDF5 files that use netCDF4 or h5py alone, and a copy without the codec.

`tolerance` is an absolute error on the stored values: one for all variables, or a function of the path.
"""

import json
from dataclasses import replace

import h5py
import netCDF4
import numpy as np

from lowrank_cli.formats.datasets.kinds import write_data_set
from lowrank_cli.formats.metadata import Metadata
from lowrank_cli.formats.plain_json import from_plain, to_plain
from lowrank_cli.runtime.watcher import Watcher

RECORD = ("lowrank_max_error", "lowrank_error")


def through_json(data_set):
    def carried(value):
        return from_plain(json.loads(json.dumps(to_plain(value, compact=True))))

    variables = {
        path: replace(each, metadata=Metadata.from_json(json.loads(json.dumps(each.metadata.to_json(True)))))
        for path, each in data_set.variables.items()
    }
    groups = dict(carried(list(data_set.groups.items())))
    return replace(data_set, variables=variables, groups=groups, storage=carried(data_set.storage))


def written(data_set, path, kind=None):
    assert (
        write_data_set(path, through_json(data_set), kind or data_set.kind, Watcher()) == path.stat().st_size
    )
    return path


def cut(data_set, indices):
    """Only these variables, each cut by an integer or a slice for every axis."""
    variables = {}
    for path, index in indices.items():
        whole = data_set.variables[path]
        axes = tuple(
            axis for axis, at in zip(whole.metadata.axes, index, strict=True) if isinstance(at, slice)
        )
        values = np.concatenate(list(whole.blocks()))[*index, ...]
        variables[path] = replace(whole, values=values, metadata=replace(whole.metadata, axes=axes))
    return replace(data_set, variables=variables)


def assert_same_netcdf(first, second, tolerance=0):
    with netCDF4.Dataset(first) as one, netCDF4.Dataset(second) as other:
        assert one.data_model == other.data_model
        for root in (one, other):
            root.set_auto_maskandscale(False)
            root.set_auto_chartostring(False)
        _same_netcdf_group(one, other, tolerance)


def _same_netcdf_group(one, other, tolerance):
    assert _netcdf_group(one) == _netcdf_group(other)
    for name, variable in one.variables.items():
        path = f"{one.path}/{name}".lstrip("/")
        assert _netcdf_variable(variable) == _netcdf_variable(other[name]), path
        _same_values(variable[...], other[name][...], path, tolerance)
    for name, group in one.groups.items():
        _same_netcdf_group(group, other.groups[name], tolerance)


def _netcdf_group(group):
    dimensions = [(name, len(each), each.isunlimited()) for name, each in group.dimensions.items()]
    types = repr((group.enumtypes, group.cmptypes, group.vltypes))
    return dimensions, types, list(group.variables), list(group.groups), _netcdf_attributes(group)


def _netcdf_variable(variable):
    return {
        "type": repr(variable.datatype),
        "dimensions": [(each.group().path, each.name) for each in variable.get_dims()],
        "attributes": _netcdf_attributes(variable),
        "chunks": variable.chunking(),
        "filters": None if isinstance(variable.datatype, netCDF4.VLType) else variable.filters(),
        "endian": variable.endian(),
        "fill": _exact(variable.get_fill_value()),
    }


def _netcdf_attributes(owner):
    names = [name for name in owner.ncattrs() if name not in RECORD]
    return [(name, _exact(owner.getncattr(name, encoding="latin-1"))) for name in names]


def assert_same_hdf5(first, second, tolerance=0):
    with h5py.File(first) as one, h5py.File(second) as other:
        assert one.userblock_size == other.userblock_size
        with first.open("rb") as start, second.open("rb") as other_start:
            assert start.read(one.userblock_size) == other_start.read(one.userblock_size)
        _same_hdf5_object(one["/"], other["/"], tolerance, {})


def _name(file, reference):
    """HDF5 would give any of an object's names."""
    target = file[reference]
    found = file.visit(lambda name: name if file[name] == target else None)
    return found or "/"


def _same_hdf5_object(one, other, tolerance, seen):
    if one.id in seen:
        assert seen[one.id] == other.id, f"{one.name} is no longer a hard link"
        return
    seen[one.id] = other.id
    facts = _hdf5_object(other)
    for key, fact in _hdf5_object(one).items():
        assert fact == facts[key], f"{key} of {one.name}: {fact} became {facts[key]}"
    if isinstance(one, h5py.Dataset):
        _same_values(one[()], other[()], str(one.name)[1:], tolerance, one.file, other.file)
    for name in one if isinstance(one, h5py.Group) else ():
        key = name if isinstance(name, bytes) else name.encode()
        if one.id.links.get_info(key).type == h5py.h5l.TYPE_HARD:
            _same_hdf5_object(one[name], other[name], tolerance, seen)
        else:
            assert one.id.links.get_val(key) == other.id.links.get_val(key)


def _hdf5_object(item):
    scaling = ("DIMENSION_LIST", "REFERENCE_LIST", "DIMENSION_LABELS")
    if is_scale := isinstance(item, h5py.Dataset) and item.is_scale:
        scaling += ("CLASS", "NAME")
    facts = {
        "attributes": [
            (name, _hdf5_type(each.get_type()), each.shape, _exact(item.attrs[name], item.file))
            for name in item.attrs
            if name not in RECORD + scaling and (each := item.attrs.get_id(name))
        ]
    }
    if isinstance(item, h5py.Group):
        return facts | {"members": list(item)}
    if isinstance(item, h5py.Datatype):
        return facts | {"type": _hdf5_type(item.id)}
    settings = item.id.get_create_plist()
    has_fill = settings.fill_value_defined() == h5py.h5d.FILL_VALUE_USER_DEFINED
    users = item.attrs.get("REFERENCE_LIST", ())
    return facts | {
        "type": _hdf5_type(item.id.get_type()),
        "layout": (item.shape, item.maxshape, item.chunks, settings.get_layout()),
        "filters": [settings.get_filter(at)[:3:2] for at in range(settings.get_nfilters())],
        "fill": _exact(item.fillvalue, item.file)
        if has_fill and not h5py.check_ref_dtype(item.dtype)
        else None,
        "scale": is_scale
        and (item.attrs.get("NAME"), sorted((_name(item.file, to), at) for to, at in users)),
        "axes": [(axis.label, [each.name for each in axis.values()]) for axis in item.dims if item.shape],
    }


def _hdf5_type(kind):
    """HDF5's own equality overlooks the encoding of text."""
    text = (kind.get_cset(), kind.get_strpad()) if kind.get_class() == h5py.h5t.STRING else None
    return kind.copy(), kind.committed(), text


def _same_values(one, other, path, tolerance, file=None, other_file=None):
    allowed = tolerance(path) if callable(tolerance) else tolerance
    if allowed and np.asarray(one).dtype.kind in "iufc":
        wide = np.result_type(one, float)
        np.testing.assert_allclose(np.asarray(other, wide), np.asarray(one, wide), 0, allowed, err_msg=path)
    else:
        same = _exact(one, file) == _exact(other, other_file)
        assert same, f"the values of {path} differ"


def _exact(value, file=None):
    """Equal only for equal types and bits. A reference is the name of what it leads to."""
    if isinstance(value, h5py.Reference):
        return _name(file, value) if value else None
    if not isinstance(value, np.ndarray | np.generic):
        return value
    if value.dtype.names:
        return [(name, _exact(value[name], file)) for name in value.dtype.names]
    entries = [_exact(each, file) for each in value.flat] if value.dtype.hasobject else value.tobytes()
    return value.dtype.str, value.shape, entries
