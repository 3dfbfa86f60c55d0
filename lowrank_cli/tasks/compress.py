"""From input files of any kind to .lrk files."""

import shutil
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from lowrank_cli.codec.array.encode import Written, why_missed, write_array
from lowrank_cli.codec.array.file import FileReader
from lowrank_cli.codec.array.header import Provenance
from lowrank_cli.codec.bounds import DEFAULT, Bound, Size, Tolerance
from lowrank_cli.codec.fields import holds_array
from lowrank_cli.codec.image import target as pictures
from lowrank_cli.engine.options import Options
from lowrank_cli.errors import ToleranceNotMet, UsageError
from lowrank_cli.formats.io.atomic import atomic_file
from lowrank_cli.formats.io.source import peek
from lowrank_cli.formats.options import ReadOptions
from lowrank_cli.formats.origin import with_filename
from lowrank_cli.formats.picture.samples import is_picture
from lowrank_cli.formats.signatures import is_tiff
from lowrank_cli.formats.suffixes import check_suffix
from lowrank_cli.formats.variable import Variable
from lowrank_cli.results.array import figures, load_original
from lowrank_cli.results.base import announcing_compilation, is_lrk
from lowrank_cli.results.records import ArrayCompressed, Record
from lowrank_cli.runtime.threads import limit_threads
from lowrank_cli.runtime.watcher import Watcher
from lowrank_cli.tasks.destination import Destination, default_output, partial_name
from lowrank_cli.tasks.input_warnings import offset_warnings, rounding_warnings
from lowrank_cli.tasks.inputs import Inputs
from lowrank_cli.tasks.origin import check_same_origin, record_input
from lowrank_cli.tasks.outputs import Outputs, check_partial, remove_partial


@dataclass
class Compressor:
    """Compresses the inputs of one command line, which must not replace each other's files."""

    sources: Sequence[Path]
    target: Bound | None  # None for the default of each kind of input
    reading: ReadOptions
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
        variable = load_original(source, self.reading, self.options.memory, self.watcher)
        if variable.image:
            return self._picture(source, variable)
        target = self.target or DEFAULT
        provenance = Provenance(variable.format.suffix, variable.metadata, self.reading)
        check_same_origin(output, source, provenance, self.destination, self.options)
        with limit_threads(self.options.threads), announcing_compilation(self.watcher), with_filename(source):
            output, written = self._write(source, variable, target, provenance, output)
        self._outputs.claim(output, source)
        record_input(output, source)
        if written.met:
            remove_partial(output, self.sources, _missed_its_size, self.watcher)
        json = {"input": str(source), "output": str(output), **figures(written.header, written.composition)}
        json |= {
            "error": written.error.relative,
            "max_error": written.error.largest,
            "converged": written.met,
        }
        json |= {"seconds": time.perf_counter() - start}
        json |= {"input_bytes": variable.input_bytes, "output_bytes": written.size}
        missed = None if written.met else f"{source} {why_missed(written)} The best result is in {output}."
        warnings = offset_warnings(variable, target.json.get("tol")) if written.error.squares else []
        warnings += rounding_warnings(variable, written.error.largest)
        return ArrayCompressed(json, written.header, warnings=warnings, missed=missed)

    def _write(
        self, source: Path, variable: Variable, target: Bound, provenance: Provenance, output: Path
    ) -> tuple[Path, Written]:
        with suppress(ToleranceNotMet), atomic_file(output) as file, self.watcher.working("compressing"):
            written = write_array(file, variable, target, provenance, self.options.memory, self.watcher)
            if not written.met:
                output = partial_name(output)
                self._outputs.check(output, source, replaceable=self._may_replace(output))
                check_partial(output, _missed_its_size, self.destination)
                file.seek(0)
                with atomic_file(output) as partial:
                    shutil.copyfileobj(file, partial)
                raise ToleranceNotMet(source.name)  # leaves the full name as it was
        return output, written

    def _may_replace(self, output: Path) -> bool:
        return self.destination.force or is_lrk(output)

    def _picture(self, source: Path, variable: Variable | None = None) -> Record:
        """`variable` is given where the picture has been read already, as from a pipe or an archive."""
        from lowrank_cli.tasks.compress_image import ImageCompressor  # Pillow is loaded only for pictures

        if self.target is None:
            target = pictures.DEFAULT
        elif not isinstance(self.target, Tolerance | Size):
            raise UsageError(
                f"{source} is a picture, and {self.target.flag} is for arrays. "
                "Give --tol or --size, or save its samples as .npy."
            )
        else:
            target = pictures.Target("size" if isinstance(self.target, Size) else "tol", self.target.value)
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
    with path.open("rb") as file:
        reader = FileReader(file, str(path))
    return isinstance(reader.header.target, Size) and reader.size > reader.header.target.value
