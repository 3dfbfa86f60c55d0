"""The suites. Each has `run(plan)`, which yields rows, and for --plot `CHARTS` or `plot(path, rows)`."""

SUITES = {
    "fixed-precision": "the paper's table of ranks, or all methods on your matrix",
    "speed": "time and peak memory against n and l, dense and sparse",
    "accuracy": "error against rank for 0, 1 and 2 power steps",
    "single-pass": "randQB_FP's one pass against that of Halko et al.",
    "indicator": "the indicator and the true error, through the floor",
    "plain-ei": "--power 1 against Algorithm 2 written down plainly",
    "peers": "the default method against fbpca, scikit-learn and Dask",
    "start-up": "tiny jobs against the import of NumPy",
    "response": "the delay of Ctrl-C in each phase, and of a hopeless job's warning",
    "growth": "time and memory at ten times the entries, and at rank 2000",
    "arrays": "compress against SZ3, ZFP, SPERR and pcodec",
    "datasets": "whole data sets: their sizes, reading in part, growth, memory, xarray and GDAL",
    "images": "compress-image against JPEG, WebP and AVIF",
    "out-of-core": "memory budgets, and a matrix from disk, from a pipe and on a cluster",
    "reading": "text matrices loaded, against SciPy and NumPy",
    "formats": "binary formats loaded, against their own libraries",
}
TAKE_FILES = ("fixed-precision", "plain-ei", "peers", "arrays", "datasets", "images")
