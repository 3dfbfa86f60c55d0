"""The methods by name, with what each can do. Loads no NumPy, so that options are checked at once.

The method `name` is the function `name` in the file `name.py` here, from a Run to its steps.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Method:
    summary: str
    has_power: bool = False  # takes --power
    trims: bool = True
    streams: bool = True  # accepts a matrix that stays outside memory
    one_pass: bool = False  # can work from a single pass, in which it also learns the norm
    squares: bool = False  # takes B from AᴴA, and so needs twice the digits
    selects_columns: bool = False  # Q spans columns of A, which the result names
    delegates: bool = False  # only chooses among the others


METHODS = {
    "auto": Method("the default; picks one of these for you", has_power=True, one_pass=True, delegates=True),
    "ei": Method("random samples (randQB_EI); quick, at a higher rank", has_power=True),
    "fp": Method("few passes (randQB_FP), for a disk or a pipe", has_power=True, one_pass=True, squares=True),
    "krylov": Method("block Lanczos, for a near-optimal rank"),
    "qrcp": Method("pivoted QR, which names columns of the matrix", trims=False, selects_columns=True),
    "exact": Method("a direct SVD; the optimal rank, slow if large", streams=False),
}
