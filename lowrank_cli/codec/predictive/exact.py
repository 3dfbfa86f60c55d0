"""Every bit kept, on the scale that the values came from, if they show one."""

from dataclasses import replace

import numpy as np

from lowrank_cli.codec.array.sampling import scattered
from lowrank_cli.codec.fields import numbers, string
from lowrank_cli.codec.predictive import floats, integers, lattices, palette
from lowrank_cli.codec.predictive.decode import FLOATS, LABELLED, MOST_LABELS, REPEATED, STORED, cleared
from lowrank_cli.codec.predictive.scales import Scale, Whole, bits, ordinals
from lowrank_cli.codec.predictive.slab import Encoding, Slab
from lowrank_cli.codec.problem import Ends
from lowrank_cli.runtime.types import Array

_TRIAL = 1 << 13  # entries that scales are compared on


def encode(slab: Slab) -> Encoding:
    slab = replace(slab, ends=Ends(), base=None, factors=b"")
    if slab.free is None and (period := _period(bits(slab.values).ravel())):
        first = replace(slab, values=slab.values.ravel()[:period], free=None)
        return Encoding(numbers(REPEATED, period) + _in_full(first), slab.values.copy())
    return Encoding(_in_full(slab), slab.values.copy())


def _period(flat: Array) -> int | None:
    """Of entries that repeat from the start, as a coordinate does once it is spread over a grid."""
    if len(flat) <= integers.FEW or not (change := int((flat[:4096] != flat[0]).argmax())):
        return None
    again = flat[change + 1 :][: len(flat) // 2] == flat[change]
    for period in 1 + np.flatnonzero(again)[:16]:
        if all(np.array_equal(flat[period::step], flat[:-period:step]) for step in (len(flat) // 64 | 1, 1)):
            return int(period)
    return None


def _in_full(slab: Slab) -> bytes:
    choice = _chosen(slab)
    head, rest = (
        (b"", slab) if isinstance(choice, Whole) else _labelled(slab, isinstance(choice, floats.Floats))
    )
    data = head + _coded(rest, choice)
    if len(data) > slab.count * slab.values.itemsize:
        data = numbers(STORED) + slab.known().astype(slab.values.dtype.newbyteorder("<")).tobytes()
    return data


def _labelled(slab: Slab, finite_too: bool) -> tuple[bytes, Slab]:
    """Takes out the values that many entries share, such as 0 and NaN, which mislead the predictor."""
    sample = scattered(slab.known(), 1024)
    distinct, counts = np.unique(
        bits(sample if finite_too else sample[~np.isfinite(sample)]), return_counts=True
    )
    order = np.argsort(-counts, kind="stable")[:MOST_LABELS]
    common = distinct[order[counts[order] > 10]]
    if not len(common):
        return b"", slab
    labels = np.zeros(slab.values.shape, np.int8)
    for label, value in enumerate(common, 1):
        labels += (bits(slab.values) == value) * np.int8(label)
    head = numbers(LABELLED, len(common)) + common.astype(common.dtype.newbyteorder("<")).tobytes()
    free = labels != 0 if slab.free is None else (labels != 0) | slab.free
    rest = replace(slab, values=cleared(slab.values.copy(), free), free=free)
    return head + string(slab.coded(labels.astype(np.int64))), rest


def _chosen(slab: Slab) -> Scale | floats.Floats:
    if slab.values.dtype.kind != "f":
        return lattices.whole(slab.known())
    distinct, counts = np.unique(slab.sample, return_counts=True)
    if len(distinct) < 2 and slab.count <= integers.FEW:
        return Whole()
    if len(distinct) and (grid := lattices.decimal(distinct)):
        found: list[Scale | floats.Floats | None] = [grid]
        if grid.places > 1:
            found.append(lattices.significant(distinct))
    else:
        free = None if slab.free is None else slab.free.ravel()
        if (bits(slab.values) == bits(slab.values).flat[0]).all():
            return Whole()
        few = slab.count > integers.FEW and len(distinct) and palette.may_pay(ordinals(distinct), counts)
        if few and palette.split(ordinals(slab.values.ravel()), free):
            return Whole()
        found = [lattices.significant(distinct), lattices.even(distinct)]
        found += floats.choices(slab.values, slab.sample) if slab.count > integers.FEW else [Whole()]
    choices = [choice for choice in found if choice]
    if len(choices) == 1:
        return choices[0]
    crop = _labelled(slab.cropped(max(_TRIAL, slab.values.size // 64)), True)[1]
    return min(choices, key=lambda choice: len(_coded(crop, choice)))


def _coded(slab: Slab, choice: Scale | floats.Floats) -> bytes:
    if isinstance(choice, floats.Floats):
        indices, plain = choice.split(slab.values)
        return numbers(FLOATS) + bytes(choice) + string(plain) + slab.coded(indices)
    return slab.on(choice, 0).data
