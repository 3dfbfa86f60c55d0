"""Constants that trade time against rank. None of them can make a missed tolerance pass for met.

Each group names the `lowrank bench` suite that it affects, and by which a change is to be judged.
"""

# The indicator and the last measurement: `indicator`, and `growth` for sparse input.
RESTART_SHARE = 0.02  # of the target, that E's error bound may take before the residual is measured
GRAM_SHARE = 0.01  # likewise for the bound of B Bᴴ, before an SVD of B replaces it
SINGLE_SHARE = 0.001  # and for the bound of rows of B in float32, before they are computed in float64
RANK_WORTH_MEASURING = 0.002  # the share of the rank that a measurement must stand to save
NEGLIGIBLE_BOUND = 1e-9  # of the target, below which a measurement could not save a row
LARGE_RANK = 100  # from here on, one more row is within 1% of the rank
ERROR_INTERVAL = 0.04  # the relative width of the reported error's interval, beyond which it is measured
COSTLY_RESIDUAL_ENTRIES = 5e9  # m·n·k, beyond which sparse input at a fixed rank is not measured
CHEAP_RESIDUAL_FLOPS = 2e10  # below which `evaluate` always measures entry by entry

# Products: `peers` and `speed`.
VECTOR_JOB_FLOPS = 6e9  # as `cost.py` foresees them; a smaller job would not repay compiling the kernels
VECTORS_PER_ROW = 6  # use BLAS for a block whose rows are longer than this many vectors
VECTOR_ENTRIES = 1 << 17  # use BLAS for a matrix with fewer entries
VECTOR_LEAST_BUDGET = 600_000_000  # a smaller one is better spent on the factors than on LLVM
ENTRIES_PER_THREAD = 100_000  # of a sparse matrix
SHORT_COLUMN = 64  # a wide sparse matrix with fewer entries in a column is kept transposed

# The first and the widest block of `ei`: `plain-ei`.
EI_DENSE_BLOCKS, EI_SPARSE_BLOCKS = (32, 128), (16, 32)

# Widths of `fp` and `qrcp`: `fixed-precision`, and `out-of-core` for streamed input.
FP_SKETCH, FP_STREAMED_SKETCH, FP_CAPPED_SKETCH = 128, 256, 512
FP_FORECAST_MARGIN = 1.25  # a later sketch is this much wider than the forecast
PILOT_ROWS, PILOT_PLACES = 1024, 16  # the sample of a streamed matrix that sizes its first sketch
PILOT_GROWTH = 1.15  # a rank that grows more as the sample doubles is counting noise
FP_PILOT_MARGIN = 1.3  # the first sketch is this much wider than the sample's rank
FP_BLOCK, QRCP_BLOCK = 64, 32

# Lanczos, its convergence test and the cost model of `auto`: `peers`.
DENSE_BLOCK, SPARSE_BLOCK = 32, 16
DENSE_FAR, SPARSE_FAR = 160, 1000  # with more rows than this still to come, the block is doubled
SPARSE_WIDENING_RANK = 128  # before which the forecast is too rough to double a sparse block
SHORT_SIDE_SMALLEST_TOL = 1e-4
WIDEST_BAND = 48  # beyond which a banded eigenproblem is quicker solved as dense
LARGE_EIGENPROBLEM = 1200  # repays importing SciPy's LAPACK; so does a quarter of it, if A is sparse
CHECK_SPACING = 1.1  # each check solves an eigenproblem, so the basis grows by this factor between them
SUPERLINEAR = 1.25  # exponent on the convergence ratio from LARGE_RANK, where a unit of rank matters less
FORECAST_CHECKS = 1.5  # how many checks ahead a forecast is trusted
FIXED_RANK_ALLOWANCE = 1e-3  # of σₖ², that may be left to gain: singular values to three digits
PROMISING_SHARE = 0.01  # of the target: an E below it is checked at once
FLAT_TAIL = 1.001  # the ratio within which Ritz values count as equal
ALLOWANCE = 0.85  # the share of the rank's allowed excess, 1% plus one, that a forecast may use
PROVEN_RANK = 1.006  # a rank within this factor of a lower bound on the optimum ends the iteration
CLUSTER_WIDTH, CLUSTER_GAP = 0.15, 0.002  # the most width for a given gap; the least gap for a given value
SPARSE_FLOP, EIGENPROBLEM, SVD = 10, 11, 45  # in flops of a dense product: one flop, and each × size³
COLUMN_FLOPS_PER_ROW, COLUMN_FLOPS = 1000, 5e6  # memory traffic and the interpreter, for a Lanczos column
COLUMNS_PER_RANK, SPARE_COLUMNS = 1.4, 64  # the size of basis at which Lanczos usually converges
FIXED_RANK_COLUMNS = 1.3  # times as many for singular values to three digits
FAIR_TRIAL = 0.05  # the share of the cost of `exact` that Lanczos spends before its forecast counts
EXACT_SPARE_BYTES = 150e6  # what `exact` may take beyond twice the factors and Lanczos's eigenproblem
UNNOTICED_FLOPS = 1e10  # below which a PCA is always by `exact`
