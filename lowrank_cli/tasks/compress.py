"""From input files of any kind to .lrk files."""

import math
import shutil
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from lowrank_cli.codec.array import plan
from lowrank_cli.codec.array.description import Description
from lowrank_cli.codec.array.encode import Written, write_data_set
from lowrank_cli.codec.array.file import FileReader
from lowrank_cli.codec.bounds import Size, Tolerance
from lowrank_cli.codec.fields import holds_array
from lowrank_cli.codec.image import target as pictures
from lowrank_cli.codec.problem import Effort
from lowrank_cli.codec.targets import Targets
from lowrank_cli.engine.options import Options
from lowrank_cli.errors import ToleranceNotMet, UsageError
from lowrank_cli.formats.datasets.model import LONE, DataSet
from lowrank_cli.formats.datasets.roles import Roles
from lowrank_cli.formats.io.atomic import atomic_file
from lowrank_cli.formats.io.source import peek
from lowrank_cli.formats.options import ReadOptions
from lowrank_cli.formats.origin import with_filename
from lowrank_cli.formats.picture.samples import is_picture
from lowrank_cli.formats.signatures import is_tiff
from lowrank_cli.formats.suffixes import check_suffix
from lowrank_cli.formats.variable import Variable
from lowrank_cli.results.array_figures import Figures
from lowrank_cli.results.base import announcing_compilation, is_lrk
from lowrank_cli.results.originals import load_original
from lowrank_cli.results.records import ArrayCompressed, Record
from lowrank_cli.runtime.threads import limit_threads
from lowrank_cli.runtime.watcher import Watcher
from lowrank_cli.tasks.compression_warnings import compression_warnings
from lowrank_cli.tasks.destination import Destination, default_output, partial_name
from lowrank_cli.tasks.inputs import Inputs
from lowrank_cli.tasks.origin import check_same_origin, record_input
from lowrank_cli.tasks.outputs import Outputs, check_partial, remove_partial


@dataclass
class Compressor:
    """Compresses the inputs of one command line, which must not replace each other's files."""

    sources: Sequence[Path]
    targets: Targets
    effort: Effort
    reading: ReadOptions
    keys: Sequence[str]
    options: Options
    destination: Destination
    watcher: Watcher

    def __post_init__(self) -> None:
        self.destination.check_count(len(self.sources))
        if output := self.destination.file:
            check_suffix(output, "a compressed file", (".lrk",), has_default=True)
        if self.reading.transpose:
            self.watcher.note("--transpose changes nothing here: an array comes back as it is in its file.")
            self.reading = replace(self.reading, transpose=False)
        self._outputs = Outputs(self.sources)

    def __call__(self, source: Path) -> Record:
        start, named, head = time.perf_counter(), self.destination.file, peek(source)
        if is_picture(head) and not is_tiff(head) and not self.reading.raw:
            return self._picture(source)
        output = named or default_output(source, ".lrk", self.destination.path)
        self._outputs.check(output, source, replaceable=bool(named) or self._may_replace(output))
        data_set, keys = load_original(source, self.reading, self.keys, self.options.memory, self.watcher)
        if (lone := data_set.variables.get(LONE)) and lone.image:
            return self._picture(source, lone)
        with limit_threads(self.options.threads), announcing_compilation(self.watcher), with_filename(source):
            input_bytes, count = data_set.context.log.input_bytes, len(data_set.variables)
            data_set, description = plan.choose(data_set, keys)
            check_same_origin(output, source, description, self.destination, self.options)
            output, written, json = self._write(source, data_set, description, output)
        self._outputs.claim(output, source)
        record_input(output, source)
        if not (missed := written.missed):
            remove_partial(output, self.sources, _missed_its_size, self.watcher)
        for axis, side in enumerate(json["shape"] or ()):
            self.watcher.explain(f"axis {axis} of {side}: {json['bases'][axis]}, rank {json['ranks'][axis]}")
        if len(data_set.variables) < count:  # the others are not what was compressed
            input_bytes = min(input_bytes, sum(map(_stored_bytes, data_set.variables.values())))
        variables = json.pop("variables")
        json = {"input": str(source), "output": str(output), "error": 0.0, "max_error": 0.0} | json
        json |= {"converged": not missed, "seconds": time.perf_counter() - start}
        json |= {"input_bytes": input_bytes, "output_bytes": written.size, "variables": variables}
        main = Roles(data_set).values_of(description.main) if description.main else None
        record = ArrayCompressed(json, written.directory.target, data_set, main)
        record.missed = missed and f"{source} {missed} The best result is in {output}."
        record.warnings = compression_warnings(data_set, written, self.watcher)
        return record

    def _write(
        self, source: Path, data_set: DataSet, description: Description, output: Path
    ) -> tuple[Path, Written, dict[str, Any]]:
        with suppress(ToleranceNotMet), atomic_file(output) as file, self.watcher.working("compressing"):
            written = write_data_set(
                file, data_set, description, self.targets, self.effort, self.options.memory, self.watcher
            )
            file.flush()
            figures = Figures(FileReader(file, str(output)))  # so that a file which does not open is not kept
            json = figures.coding() | figures.measured(written.parts, verdict=False)
            if written.missed:
                output = partial_name(output)
                self._outputs.check(output, source, replaceable=self._may_replace(output))
                check_partial(output, _missed_its_size, self.destination)
                file.seek(0)
                with atomic_file(output) as partial:
                    shutil.copyfileobj(file, partial)
                raise ToleranceNotMet(source.name)  # leaves the full name as it was
        return output, written, json

    def _may_replace(self, output: Path) -> bool:
        return self.destination.force or is_lrk(output)

    def _picture(self, source: Path, variable: Variable | None = None) -> Record:
        """`variable` is given where the picture has been read already, as from a pipe or an archive."""
        from lowrank_cli.tasks.compress_image import ImageCompressor  # Pillow is loaded only for pictures

        bound = self.targets.rest
        if self.targets.named or not isinstance(bound, Tolerance | Size | None):
            flag = "a target with a name" if self.targets.named or bound is None else bound.flag()
            raise UsageError(
                f"{source} is a picture, and {flag} is for arrays. "
                "Give --tol or --size, or save its samples as .npy."
            )
        target = pictures.Target(bound.keyword, bound.value) if bound else pictures.DEFAULT  # type: ignore[arg-type]
        task = ImageCompressor(
            Inputs([source]), target, "auto", self.options, self.destination, None, self.watcher
        )
        task.outputs = self._outputs
        return task(
            source, (variable.image, variable.log.input_bytes) if variable and variable.image else None
        )


def _missed_its_size(path: Path) -> bool:
    if not holds_array(peek(path)):
        return False
    with FileReader(path, str(path)) as reader:
        return isinstance(target := reader.directory.target, Size) and reader.size > target.value


def _stored_bytes(variable: Variable) -> int:
    return variable.held_bytes or (variable.nonzeros or math.prod(variable.shape)) * variable.dtype.itemsize
