"""All the variables of a MAT-file of version 4, which SciPy reads and writes whole."""

from pathlib import Path

from lowrank_cli.formats.binary import matlab4
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.datasets import packed
from lowrank_cli.formats.datasets.model import DataSet
from lowrank_cli.formats.io.atomic import atomic_file, check_room
from lowrank_cli.formats.io.source import Source
from lowrank_cli.formats.metadata import Metadata
from lowrank_cli.formats.variable import Variable
from lowrank_cli.runtime.watcher import Watcher


def read(source: Source, context: ReadContext) -> DataSet:
    from scipy.io import loadmat

    with matlab4.opened(source, context) as file:
        found = loadmat(file, spmatrix=False, chars_as_strings=False)
    variables = {
        name: Variable(matlab4.checked(values, context), matlab4.MAT4, Metadata(name=name))
        for name, values in found.items()
    }
    return DataSet("mat", matlab4.MAT4, variables, storage={"version": 4})


def write(path: Path, data_set: DataSet, watcher: Watcher) -> int:
    from scipy.io import savemat

    check_room(path, packed.dense_bytes(data_set))
    with atomic_file(path) as file:
        for name, variable, blocks in packed.watched_contents(data_set, watcher):
            savemat(file, {name: packed.whole_array(variable, blocks)}, format="4", oned_as="column")
        return file.tell()
