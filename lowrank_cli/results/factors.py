"""A result that is factors of some form, with the figures of their run and the labels of their input."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from lowrank_cli.engine.evaluation import evaluate_factors
from lowrank_cli.engine.forms import FORMS, Form, Malformed
from lowrank_cli.errors import InputError, UsageError
from lowrank_cli.formats import manifest
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.gaps import fill_means, find_gaps, without
from lowrank_cli.formats.io.atomic import check_room
from lowrank_cli.formats.io.source import translate_errors
from lowrank_cli.formats.load import load_for_engine
from lowrank_cli.formats.matrix import as_matrix
from lowrank_cli.formats.origin import with_filename
from lowrank_cli.formats.picture.samples import from_stacked, is_picture_name
from lowrank_cli.formats.variable import Variable
from lowrank_cli.formats.writers.arrays import BlockArray
from lowrank_cli.plots.evaluation import plot_errors
from lowrank_cli.results import parts
from lowrank_cli.results.base import Check, Result, optimum
from lowrank_cli.results.contents import FORMAT_VERSION, Contents
from lowrank_cli.results.folder import read_folder, write_folder
from lowrank_cli.results.frame import Frame
from lowrank_cli.results.records import FactorsDescribed, FactorsEvaluated, MatrixWritten, Record
from lowrank_cli.results.single_file import read_file, write_file
from lowrank_cli.runtime.memory import working_memory
from lowrank_cli.runtime.types import Array
from lowrank_cli.runtime.watcher import Watcher
from lowrank_cli.runtime.wording import format_size

_BLOCK_BYTES = 16 << 20


@dataclass(frozen=True)
class FactorFile(Result):
    path: Path
    form: Form
    meta: dict[str, Any]
    labels: dict[str, list[str]]
    frame: Frame

    @classmethod
    def read(cls, path: Path) -> Self:
        if not manifest.read(path) and (path / manifest.PCA_MODEL).is_file():
            return replace(cls.read(path / manifest.PCA_MODEL), path=path)
        context = ReadContext.of(path)
        with translate_errors(context, Malformed):
            contents = read_folder(path, context) if path.is_dir() else read_file(path, context)
            arrays = parts.join(contents.arrays, context)
            form = max(FORMS.values(), key=lambda form: len(form.slots().keys() & arrays)).from_arrays(arrays)
        for name, texts in contents.labels.items():
            if len(texts) != (count := form.shape[0 if name == "row_labels" else 1]):
                raise context.damaged(f"it has {len(texts)} {name} where {count} belong")
        with translate_errors(context, ValueError, TypeError, KeyError, AttributeError):
            frame = Frame.from_meta(contents.meta, form.shape, contents.labels)
        meta = {name: value for name, value in contents.meta.items() if name != "metadata"}
        return cls(path, form, meta, contents.labels, frame)

    def write(self, folder_format: str | None = None) -> int:
        """As a folder if a format is given, else .mat by its suffix, else .npz. Returns the bytes written."""
        plain = self.frame.is_plain and self.form.arrays().keys() <= set(manifest.VERSION_1_ARRAYS)
        meta = self.meta | self.frame.to_meta() | {"format_version": 1 if plain else FORMAT_VERSION}
        dense, holds_sparse = parts.split(self.form.arrays()), self.path.suffix.lower() == ".mat"
        contents = Contents(
            self.form.arrays() if holds_sparse and not folder_format else dense, meta, self.labels
        )
        check_room(self.path, sum(array.nbytes for array in dense.values()))
        if folder_format:
            return write_folder(self.path, contents, folder_format)
        return write_file(self.path, contents)

    def default_suffix(self) -> str:
        return ".png" if "picture" in self.meta else ".npy"

    def describe(self) -> Record:
        shapes = {name: array.shape for name, array in self.form.arrays().items()}
        return FactorsDescribed(
            {"input": str(self.path), **self.meta, "arrays": shapes}, self.form, self.labels
        )

    def evaluate(self, check: Check, watcher: Watcher) -> Record:
        self._warn_of_size(check.options.memory, watcher)
        tol, source = check.tol or self.meta.get("tol"), check.source
        reading, fills = check.reading.defaulting_to(self.meta, watcher), bool(self.meta.get("fill"))
        variable = as_matrix(load_for_engine(source, reading, check.options, watcher, keep_gaps=fills))
        with watcher.working("measuring"), with_filename(source):
            matrix, form = self._without_gaps(variable, fills)
            evaluation = evaluate_factors(
                matrix, form, tol, check.options, watcher, optimal=check.optimal, curve=bool(check.plot)
            )
        if check.plot:
            plot_errors(check.plot, source.name, evaluation.errors, evaluation.optimal_errors, tol)
        rank, error = evaluation.rank, evaluation.error
        json = {"input": str(source), "file": str(self.path), "rank": rank, "error": error, "tol": tol}
        json |= {"converged": tol is None or error <= tol, "orthogonality": evaluation.orthogonality}
        if evaluation.optimal_errors is not None:
            json |= optimum(evaluation.optimal_errors, tol or error * (1 + 1e-9), rank)
        if json["converged"]:
            return FactorsEvaluated(json)
        remedy = "Check the input, or factor it again."
        return FactorsEvaluated(
            json, missed=f"{self.path} misses the tolerance {tol:g} against {source}. {remedy}"
        )

    def reconstruct(self, output: Path, memory: int | None, watcher: Watcher) -> Record:
        from lowrank_cli.formats.writers.export import WRITERS, write_variable  # a factoring job needs none

        self._warn_of_size(memory, watcher)
        blocks = self._row_blocks(min(_BLOCK_BYTES, memory // 64) if memory else _BLOCK_BYTES, watcher)
        if is_picture_name(output) and ("picture" in self.meta or output.suffix.lower() not in WRITERS):
            return self._as_picture(blocks, output, watcher)
        shape, dtype = self.frame.shape, self.form.product_dtype
        array = BlockArray(shape, dtype, (block.reshape(-1, *shape[1:]) for block in blocks))
        with watcher.working(f"writing {output.name}"):
            size = write_variable(output, Variable(array, metadata=self.frame.metadata), watcher)
        json = {"input": str(self.path), "output": str(output), "shape": shape, "rank": self.form.rank}
        return MatrixWritten(json | {"output_bytes": size}, dtype.name)

    def _without_gaps(self, variable: Variable, fills: bool) -> tuple[Any, Form]:
        matrix, gaps = variable.values, self.form.gaps
        if not (gaps or fills) or variable.shape != self.form.shape:
            return matrix, self.form
        if fills:
            matrix, found, _ = fill_means(matrix)
        elif found := find_gaps(matrix) if variable.nonzeros is None else None:
            matrix = without(matrix, found)
        if bool(found) != bool(gaps) or not all(map(np.array_equal, found or (), gaps or ())):
            raise InputError(
                f"Its gaps are not those of {self.path}. Give the input that this was made from."
            )
        return matrix, self.form.without_gaps() if gaps else self.form

    def _as_picture(self, blocks: Iterator[Array], output: Path, watcher: Watcher) -> Record:
        from lowrank_cli.results.picture import write_picture

        if "picture" not in self.meta:
            raise UsageError(
                f"{self.path} was not made from an image. Name a matrix file with -o, such as A.npy."
            )
        with watcher.working("multiplying"):
            picture = from_stacked(blocks, self.meta["picture"])
        if self.meta["picture"].get("had_alpha"):
            watcher.warn(
                f"Factors hold no transparency, so {output} is opaque. `lowrank compress-image` keeps it."
            )
        return write_picture(picture, output, {"input": str(self.path)}, watcher)

    def _row_blocks(self, max_bytes: int, watcher: Watcher) -> Iterator[Array]:
        (rows, columns), done = self.form.shape, 0
        for block in self.form.row_blocks(max_bytes, self.frame.transposed):
            yield block
            watcher.transferred(done := done + block.nbytes, rows * columns * block.itemsize)

    def _warn_of_size(self, memory: int | None, watcher: Watcher) -> None:
        # The left factor may stay on disk. The right one is held, and once more in double precision.
        size = self.form.rank * self.form.shape[1] * self.form.dtype.itemsize
        if memory and 2 * size > working_memory(memory):
            watcher.warn(
                f"--memory cannot be kept to: the right factor of {self.path} takes {format_size(size)}."
            )
