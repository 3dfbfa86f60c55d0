"""The conventions. Each rewrites the variables that it recognises, and a later one overrules an earlier."""

from lowrank_cli.formats.conventions import anndata, cell_ranger, cf, loom, matlab, octave, pandas

CONVENTIONS = (
    cf.interpret,
    matlab.interpret,
    octave.interpret,
    pandas.interpret,
    anndata.interpret,
    cell_ranger.interpret,
    loom.interpret,
)
