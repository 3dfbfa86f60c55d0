"""A PCA in the shapes that other programs expect: tables, scanpy's keys, and variables on a grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from lowrank_cli.engine.forms import SVD
from lowrank_cli.formats import manifest
from lowrank_cli.formats.io.atomic import atomic_file
from lowrank_cli.formats.metadata import Coordinate
from lowrank_cli.formats.writers.anndata import write_anndata
from lowrank_cli.formats.writers.arrays import BlockArray, write_table
from lowrank_cli.formats.writers.layout import lay_out, unused
from lowrank_cli.formats.writers.netcdf import NetcdfArray, write_variables
from lowrank_cli.results.factors import FactorFile
from lowrank_cli.results.folder import atomic_folder, durable
from lowrank_cli.runtime.chunks import row_chunks
from lowrank_cli.runtime.types import Array


def component_names(rank: int) -> list[str]:
    return [f"PC{index + 1}" for index in range(rank)]


@dataclass(frozen=True)
class Analysis:
    """Each `write` returns the bytes written."""

    model: FactorFile
    svd: SVD

    @cached_property
    def names(self) -> list[Sequence[str]]:
        """Of the observations and of the variables."""
        return [self.model.frame.names(axis, self.model.labels) for axis in (0, 1)]

    @property
    def scores(self) -> BlockArray:
        U, s = self.svd.U, self.svd.s
        return BlockArray(U.shape, U.dtype, (U[rows] * s for rows in row_chunks(U)))

    @property
    def loadings(self) -> Array:
        """Scores are the centred and scaled rows times these."""
        return self.svd.Vt.conj().T

    def on_grid(self, axis: int, count: int) -> Array:
        """The leading scores (axis 0) or loadings (1), each in the input's shape and with its gaps."""
        values = self.loadings[:, :count].copy() if axis else self.svd.U[:, :count] * self.svd.s[:count]
        return self._folded(values.T, axis)

    def write_folder(self, path: Path) -> int:
        components, shares = component_names(self.svd.rank), self.svd.explained_variance_ratio
        variance = np.column_stack([self.svd.explained_variance, shares, np.cumsum(shares).clip(max=1)])
        tables = (
            (self.scores, self.names[0], components, True),
            (BlockArray.of(self.loadings), self.names[1], components, True),
            (BlockArray.of(variance), components, ["variance", "share", "cumulative_share"], False),
        )
        with atomic_folder(path) as folder:
            for name, (values, rows, columns, rounded) in zip(manifest.PCA_TABLES, tables, strict=True):
                with durable(folder / name) as file:
                    write_table(file, values, ",", rows, columns, rounded=rounded)
            meta = self.model.meta | {"tables": manifest.PCA_TABLES}
            replace(self.model, path=folder / manifest.PCA_MODEL, meta=meta).write()
            return sum(file.stat().st_size for file in folder.iterdir())

    def write_anndata(self, path: Path, source: Path) -> int:
        figures = {
            "params": {
                "zero_center": True,
                "use_highly_variable": False,
                "scale": self.svd.scale is not None,
            },
            "variance": self.svd.explained_variance,
            "variance_ratio": self.svd.explained_variance_ratio,
        }
        elements = {"obsm/X_pca": self.svd.U * self.svd.s, "varm/PCs": self.loadings, "uns/pca": figures}
        return write_anndata(path, source, elements)

    def write_netcdf(self, path: Path) -> int:
        frame, svd = self.model.frame, self.svd
        layout = lay_out(frame.shape, frame.metadata)
        taken = {*layout.lengths, *layout.coordinates}
        mode, sides = unused("mode", taken), [layout.dimensions[frame.axes(axis)] for axis in (0, 1)]
        placing = {name: layout.attributes[name] for name in ("grid_mapping",) if name in layout.attributes}
        units = {name: layout.attributes[name] for name in ("units",) if name in layout.attributes}
        listed = str(layout.attributes.get("coordinates", "")).split()

        def variable(
            values: Array, dimensions: tuple[str, ...], meaning: str, **attributes: Any
        ) -> NetcdfArray:
            own = [name for name in listed if set(layout.coordinates[name].dimensions) <= set(dimensions)]
            attributes |= {"long_name": meaning} | ({"coordinates": " ".join(own)} if own else {})
            on_the_grid = set(layout.dimensions[1:]) <= set(dimensions)
            return NetcdfArray(
                BlockArray.of(values), dimensions, attributes | (placing if on_the_grid else {})
            )

        scores = np.moveaxis(self.on_grid(0, svd.rank), 0, -1)
        variables = {
            "components": variable(self.on_grid(1, svd.rank), (mode, *sides[1]), "unit-length component"),
            "scores": variable(scores, (*sides[0], mode), "score", **(units if svd.scale is None else {})),
            "explained_variance": variable(svd.explained_variance, (mode,), "variance of the scores"),
            "explained_variance_ratio": variable(
                svd.explained_variance_ratio, (mode,), "share of the variance"
            ),
        }
        for name, meaning, values in (("mean", "mean", svd.mean), ("scale", "standard deviation", svd.scale)):
            if values is not None:
                variables[name] = variable(self._folded(values.copy(), 1), sides[1], meaning, **units)
        coordinates = layout.coordinates | {mode: Coordinate((mode,), np.arange(1, svd.rank + 1))}
        layout = replace(layout, lengths=layout.lengths | {mode: svd.rank}, coordinates=coordinates)
        with atomic_file(path) as file:
            write_variables(file, layout, {unused(name, taken): each for name, each in variables.items()})
            return file.tell()

    def _folded(self, values: Array, axis: int) -> Array:
        """Overwrites `values`, whose last axis is this one of the matrix."""
        if self.svd.gaps:
            values[..., self.svd.gaps[axis]] = np.nan
        return values.reshape(*values.shape[:-1], *self.model.frame.shape[self.model.frame.axes(axis)])
