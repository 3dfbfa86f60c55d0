"""Generated test matrices. A seed fixes each one."""

from typing import Any

import numpy as np
from scipy import fft, sparse, special

from lowrank_cli.engine.criteria import rank_within
from lowrank_cli.engine.indicator import squared_errors
from lowrank_cli.runtime.types import Array


def paper_spectrum(number: int, size: int) -> Array:
    """The singular values of the paper's Matrix 1 (slow decay), 2 (fast) or 3 (S-shaped)."""
    j = np.arange(1.0, size + 1)
    spectra: dict[int, Array] = {1: 1 / j**2, 2: np.exp(-j / 7), 3: 1e-4 + special.expit(30 - j)}
    return spectra[number]


def with_spectrum(singular_values: Array, shape: tuple[int, int] | None = None, seed: int = 0) -> Array:
    """U Σ Vᵀ, where U and V are products of random signs, permutations and cosine transforms.

    They are exactly orthogonal and take seconds, not minutes, to apply. A method that starts
    from Gaussian vectors cannot tell them from uniformly random ones.
    """
    rng, count = np.random.default_rng(seed), len(singular_values)
    A = np.zeros(shape or (count, count))
    A[np.arange(count), np.arange(count)] = singular_values
    for axis in (0, 1, 0, 1):
        A = A.take(rng.permutation(A.shape[axis]), axis)
        A *= np.expand_dims(rng.choice([-1.0, 1.0], A.shape[axis]), 1 - axis)
        A = fft.dct(A, axis=axis, norm="ortho", overwrite_x=True, workers=-1)
    return A


def optimal_rank(singular_values: Array, tol: float) -> int:
    errors = squared_errors(0.0, np.square(singular_values))
    return rank_within(errors, tol**2 * errors[0])


def random_sparse(size: int, density: float = 0.003, seed: int = 0) -> Any:
    rng, count = np.random.default_rng(seed), round(density * size**2)
    rows, columns = rng.integers(size, size=(2, count), dtype=np.int32)
    return sparse.csr_array((rng.random(count), (rows, columns)), shape=(size, size))


def network(nodes: int, seed: int = 0) -> Any:
    """The pattern of a power network: each node is joined to itself and to one or two that are near."""
    rng, each = np.random.default_rng(seed), np.arange(nodes)
    ends = np.concatenate([each, each[::2]])
    links = sparse.csr_array(
        (np.ones(len(ends)), (ends, (ends + rng.integers(1, 40, len(ends))) % nodes)), (nodes, nodes)
    )
    return ((links + links.T + sparse.eye_array(nodes)) > 0).astype(float)


def term_document(terms: int, documents: int, density: float, seed: int = 0) -> Any:
    """TF-IDF weights. A document draws its words from two topics and from a common Zipf vocabulary."""
    rng, words = np.random.default_rng(seed), round(1.12 * density * terms * documents)
    topics, vocabulary = max(8, terms // 20), min(terms, 200)

    def zipf(choices: int, count: int, offset: float) -> Array:
        weights = 1 / (np.arange(choices) + offset)
        return rng.choice(choices, count, p=weights / weights.sum())

    document = rng.integers(documents, size=words)
    topic = zipf(topics, 2 * documents, 5).reshape(-1, 2)[document, rng.integers(2, size=words)]
    topical = zipf(terms, topics * vocabulary, 60).reshape(topics, -1)[topic, zipf(vocabulary, words, 2)]
    term = np.where(rng.random(words) < 0.7, topical, zipf(terms, words, 3))
    positions = term.astype(np.int32), document.astype(np.int32)
    A = sparse.csr_array((np.ones(words), positions), shape=(terms, documents))
    appearances = np.diff(A.indptr)
    A.data *= np.repeat(np.log((1 + documents) / (1 + appearances)), appearances)
    return A


def cell_counts(cells: int, genes: int, density: float = 0.04, seed: int = 0) -> Any:
    """Molecules counted in single cells of thirty types, as float32. Genes and cells differ in abundance."""
    rng, types = np.random.default_rng(seed), 30
    abundance = rng.lognormal(0, 1, genes)
    markers = rng.lognormal(0, 1.2 * (rng.random((types, genes)) < 0.1))
    molecules = (1.08 * density * genes * rng.lognormal(0, 0.3, cells)).astype(int)
    blocks = []
    for marker, totals in zip(markers, np.array_split(molecules, types), strict=True):
        weights = abundance * marker
        gene = rng.choice(genes, totals.sum(), p=weights / weights.sum()).astype(np.int32)
        cell = np.repeat(np.arange(len(totals), dtype=np.int32), totals)
        blocks.append(sparse.csr_array((np.ones(len(cell), np.float32), (cell, gene)), (len(totals), genes)))
    return sparse.vstack(blocks, format="csr")[rng.permutation(cells)]


def measurements(observations: int, variables: int, seed: int = 0) -> Array:
    """A tall table of correlated variables with means of their own. Variances fall as j to the −1.2."""
    rng = np.random.default_rng(seed)
    mixing = (
        np.arange(1, variables + 1)[:, None] ** -0.6 * np.linalg.qr(rng.standard_normal((variables,) * 2))[0]
    )
    table: Array = rng.standard_normal((observations, variables)) @ mixing
    table += rng.uniform(-0.3, 0.3, variables)
    return table


def landscape(height: int, width: int, seed: int = 0) -> Array:
    """An RGB picture of ridges under a clouded sky, with edges and texture at every scale."""
    rng = np.random.default_rng(seed)

    def fractal(shape: tuple[int, int], roughness: float) -> Array:
        frequency = np.hypot(*np.ogrid[: shape[0], : shape[1]]).astype(np.float32) + 2
        field = fft.idctn(rng.standard_normal(shape, np.float32) / frequency**roughness, workers=-1)
        return np.asarray((field - field.mean()) / (field.std() or 1))

    y, x = np.ogrid[0 : 1 : height * 1j, 0 : 1 : width * 1j]
    clouds = special.expit(2 * fractal((height, width), 1.7) - 1.5)[..., None]
    sky = np.array([70, 120, 200], "f") + np.array([330, 150, -60], "f") * np.minimum(y, 0.55)[
        ..., None
    ].astype("f")
    glow = np.exp(-(((x - 0.7) * width / height) ** 2 + (y - 0.3) ** 2) * 90).astype("f")[..., None]
    picture = sky + clouds * (240 - sky) * 0.7 + glow * np.array([120, 100, 50], "f")
    rock = fractal((height, width), 1.15)
    for depth in np.linspace(0, 1, 5):
        ground = y > 0.42 + 0.42 * depth + 0.045 * fractal((1, width), 1.25)
        colour = (1 - depth) * np.array([135, 140, 175]) + depth * np.array([45, 75, 35])
        picture[ground] = colour * (1 + (0.04 + 0.3 * depth) * rock[ground][:, None])
    return np.asarray(picture.clip(0, 255).round(), np.uint8)


def plume(shape: tuple[int, int, int]) -> Array:
    """Snapshots of puffs that drift and spread, over time, height and width."""
    t, y, x = np.ix_(*(np.linspace(0, 1, side, dtype=np.float32) for side in shape))
    field = np.zeros(shape, np.float32)
    for start, height, speed, sway in np.random.default_rng(0).random((6, 4), np.float32):
        width = 0.002 + 0.01 * t
        across, up = x - 0.4 * start - 0.6 * speed * t, y - height - 0.1 * sway * np.sin(9 * x - 6 * t)
        field += 0.002 / width * np.exp(-(across**2 + up**2) / width)
    return field


def turbulence(shape: tuple[int, ...]) -> Array:
    """A random field with Kolmogorov's spectrum, which no few vectors describe."""
    squares = sum(np.square(k) for k in np.ix_(*map(np.fft.fftfreq, shape[:-1]), np.fft.rfftfreq(shape[-1])))
    spectrum = np.fft.rfftn(np.random.default_rng(0).standard_normal(shape)) * (squares + 1e-3) ** (-11 / 12)
    return np.fft.irfftn(spectrum, shape, range(len(shape))).astype(np.float32)
