import numpy as np
import pytest

from lowrank_cli.codec import range_coder
from lowrank_cli.codec.damage import Damaged
from lowrank_cli.codec.range_coder import TOTAL


def message(seed, length):
    rng = np.random.default_rng(seed)
    frequencies = 1 + (rng.dirichlet([0.3] * 4, 3) * (TOTAL - 4)).astype(np.int64)
    frequencies[:, 0] += TOTAL - frequencies.sum(axis=1)
    cumulative = np.pad(frequencies.cumsum(axis=1), [(0, 0), (1, 0)])
    return rng.integers(0, 4, length), rng.integers(0, 3, length), cumulative


def written(symbols, contexts, cumulative):
    coder = range_coder.writer(len(symbols))
    range_coder.code_symbols(coder, True, symbols, contexts, cumulative)
    return range_coder.finish(coder)


def read(data, contexts, cumulative):
    coder, symbols = range_coder.reader(data), np.empty_like(contexts)
    range_coder.code_symbols(coder, False, symbols, contexts, cumulative)
    range_coder.check(coder)
    return symbols


def test_the_stream_is_the_number_that_exact_arithmetic_gives():
    for seed in range(2000):
        symbols, contexts, cumulative = message(seed, 1 + seed % 40)
        low, width, words = 0, 2**64 - 1, 0
        for symbol, context in zip(symbols, contexts, strict=True):
            start, stop = cumulative[context, symbol : symbol + 2].tolist()
            low, width = low + width // TOTAL * start, width // TOTAL * (stop - start)
            if width < 2**32:
                low, width, words = low << 32, width << 32, words + 1
        digits = np.frombuffer(written(symbols, contexts, cumulative), "<u4")
        assert int.from_bytes(digits[: words + 1].astype(">u4").tobytes()) == -(-low // 2**32)


@pytest.mark.parametrize("follows", [b"", b"\xff" * 8])
def test_symbols_come_back_whatever_follows_the_stream(follows):
    for seed in range(500):
        symbols, contexts, cumulative = message(seed, 1 + seed % 50)
        data = written(symbols, contexts, cumulative)
        assert np.array_equal(read(data + follows, contexts, cumulative), symbols)


def test_no_symbols_take_no_bytes():
    assert written(*message(0, 0)) == b""


def test_a_writer_grows_without_changing_its_stream():
    symbols, contexts, cumulative = message(1, 300)
    coder = range_coder.writer(0)
    for part in np.split(np.arange(300), 10):
        coder = range_coder.with_room(coder, len(part))
        range_coder.code_symbols(coder, True, symbols[part], contexts[part], cumulative)
    assert range_coder.finish(coder) == written(symbols, contexts, cumulative)


def test_a_writer_without_room_says_so():
    coder = range_coder.writer(2)
    range_coder.code_symbols(coder, True, *message(2, 300))
    with pytest.raises(OverflowError):
        range_coder.finish(coder)


@pytest.mark.parametrize("data", [b"\xff" * 16, b"abcde"])
def test_a_stream_that_no_writer_makes_is_damaged(data):
    with pytest.raises(Damaged):
        read(data, *message(3, 100)[1:])
