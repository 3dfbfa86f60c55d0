"""From a file to a data set whose variables are decoded only where, and when, they are read."""

from contextlib import closing
from dataclasses import replace
from itertools import groupby

import numpy as np

from lowrank_cli.codec.array.composed import values_of
from lowrank_cli.codec.array.description import Member
from lowrank_cli.codec.array.directory import Entry, Loss
from lowrank_cli.codec.array.tiled import TileDecoder
from lowrank_cli.formats.budget import Budget
from lowrank_cli.formats.context import ReadContext, ReadLog
from lowrank_cli.formats.datasets.model import LOSS_ATTRIBUTES, Contents, DataSet, recorded_loss
from lowrank_cli.formats.metadata import Metadata
from lowrank_cli.formats.options import ReadOptions
from lowrank_cli.formats.variable import Variable
from lowrank_cli.runtime.threads import in_order


class Decoder(TileDecoder):
    def data_set(self) -> DataSet:
        """A variable that lost anything says so in its attributes."""
        description, name = self.reader.directory.description, self.reader.name
        budget = Budget(name, self._workspace.size // 2 if self._workspace else None)
        context = ReadContext(name, ReadOptions(), budget, False, True, log=ReadLog(watcher=self.watcher))
        variables = {
            key: Variable(values_of(self, key, *each), description.format, _metadata(*each), context=context)
            for key, each in self.reader.directory.members.items()
        }
        described = description.kind, description.format, variables, description.groups, description.storage
        return DataSet(*described, context, self._contents)

    def _contents(self, variables: dict[str, Variable]) -> Contents:
        """Variables of one tile are decoded ahead, side by side. A larger one has all the threads."""

        def workers(name: str) -> int:
            entries = self.reader.directory.members[name][1]
            return self.workers(entries[0]) if len(entries) == 1 and entries[0].count == 1 else 1

        for count, run in groupby(variables, workers):
            names = list(run)
            ahead = in_order(lambda name: list(variables[name].blocks()), names, min(count, len(names)))
            with closing(ahead):
                for name in names:
                    self.watcher.reached(name)
                    yield name, next(ahead) if count > 1 else variables[name].blocks()


def _metadata(member: Member, entries: list[Entry]) -> Metadata:
    metadata = member.metadata
    if member.columns is not None:
        whole = [j for j, group in enumerate(member.columns) if entries[group].dtype != member.dtype]
        metadata = replace(metadata, storage={"whole": whole})
    if not any(loss := variable_loss(entries) or ()):
        return metadata
    total = (np.float64(own + earlier) for own, earlier in zip(loss, recorded_loss(metadata), strict=True))
    return replace(metadata, attributes=metadata.attributes | dict(zip(LOSS_ATTRIBUTES, total, strict=True)))


def variable_loss(entries: list[Entry]) -> Loss | None:
    """None in version 64. A table's relative error is at most that of its worst part."""
    losses = [entry.loss for entry in entries if entry.loss]
    return Loss(*map(max, zip(*losses, strict=True))) if losses else None
