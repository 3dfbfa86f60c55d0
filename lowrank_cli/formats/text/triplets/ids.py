"""The ids of a list's rows or columns, each as one 64-bit key until all are known."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal

import numpy as np

from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.text import numbers
from lowrank_cli.formats.text.table.store import require_room
from lowrank_cli.runtime.types import Array

_ID_BYTES = 120  # for its label, and its place in the tables here
_PLAIN = re.compile(r"0|[1-9][0-9]{0,17}")
_REAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d{1,2})?", re.ASCII | re.IGNORECASE)
_INVISIBLE = re.compile("[\\u00ad\\u200b-\\u200f\\u2060\\ufeff]")
_DIGITS = re.compile(r"0*([0-9]+)")


class Ids(dict[str, int]):
    """A plain whole number is its own key. Other ids are numbered from −1 down, as they come."""

    def __init__(self, context: ReadContext) -> None:
        self._context = context
        self._texts: list[str] = []

    def __missing__(self, word: str) -> int:
        if _PLAIN.fullmatch(word):
            return self.setdefault(word, int(word))
        if (composed := unicodedata.normalize("NFC", word)) != word:  # macOS keeps accents apart
            return self.setdefault(word, self[composed])
        self._texts.append(word)
        return self.setdefault(word, -len(self._texts))

    def keys_of(self, ids: Array | Sequence[str]) -> Array:
        """The keys of words, or of numbers from 0 to 10¹⁸."""
        if isinstance(ids, np.ndarray):
            return ids
        keys = np.fromiter(map(self.__getitem__, ids), np.int64, len(ids))
        self._require(2 * len(self))
        return keys

    def order(self, keys: Callable[[], Iterable[Array]]) -> tuple[list[str], Callable[[Array], Array]]:
        """The labels in natural order, and the function from keys to places. `keys` yields all that occur."""
        largest = max(int(part.max()) for part in keys())
        span = max(largest + 1, 0) + len(self._texts)
        if dense := 8 * span <= 4 * self._context.budget.work_bytes:
            occurs = np.zeros(span, bool)  # negative keys count from its end
            for part in keys():
                occurs[part] = True
            distinct = np.flatnonzero(occurs)
            distinct[distinct > largest] -= span
        else:
            distinct = self._distinct(keys())
        self._require(len(distinct))
        labels, places = self._labels(distinct)
        if not dense:
            return labels, lambda part: places[_search(distinct, part)]
        table = np.zeros(span, np.int64)
        table[distinct] = places
        return labels, table.take

    def _distinct(self, parts: Iterable[Array]) -> Array:
        held: list[Array] = []
        for part in parts:
            held.append(_sorted_set(part))
            if sum(map(len, held)) > 2 * len(held[0]):  # merging at each doubling keeps the work linear
                held = [_sorted_set(np.concatenate(held))]
                self._require(len(held[0]))
        return _sorted_set(np.concatenate(held))

    def _labels(self, distinct: Array) -> tuple[list[str], Array]:
        words = [str(key) if key >= 0 else self._texts[-1 - key] for key in distinct.tolist()]
        if not self._texts:
            return words, np.arange(len(words))
        if others := [word for word in self._texts if not _REAL.fullmatch(word)]:
            self._check(others, len(words))
            self._warn_of_twins(words)
            decimal = all(_REAL.fullmatch(word.replace(",", ".")) for word in others)
            labels = sorted(words, key=_by_value) if decimal else sorted(words, key=_natural)
        else:
            words = list(map(_whole, words))
            labels = sorted(set(words), key=_by_value)
        place = {label: index for index, label in enumerate(labels)}
        return labels, np.array([place[word] for word in words])

    def _check(self, texts: list[str], count: int) -> None:
        among_numbers = len(texts) <= 2 and count > 2 * len(texts)
        gap = next((word for word in texts if len(word) < 9 and numbers.is_missing(word)), None)
        if gap is not None and among_numbers:
            raise self._context.error(f"an id is missing ({gap!r}). Fill it in, or remove its entry.")
        if gap is not None or among_numbers:
            self._context.warn(f"{gap or texts[0]!r} was taken as an id. If it is none, remove its entries.")

    def _warn_of_twins(self, words: list[str]) -> None:
        hashes = np.fromiter((hash(_folded(word)) for word in words), np.int64, len(words))
        order = np.argsort(hashes, kind="stable")
        if len(twins := np.flatnonzero(np.diff(hashes[order]) == 0)):
            first = twins[order[twins].argmin()]  # the hashes differ from run to run
            one, other = (words[index][:40] for index in order[first : first + 2])
            self._context.warn(
                f"{one!r} and {other!r} were taken as two ids. If they are one, spell them alike."
            )

    def _require(self, count: int) -> None:
        require_room(count * _ID_BYTES, "Its ids must be held in memory, so list fewer.", self._context)


def _sorted_set(keys: Array) -> Array:
    keys = np.sort(keys)  # several times as fast as np.unique, which hashes
    return keys.compress(np.concatenate([[True], keys[1:] != keys[:-1]]))


def _search(distinct: Array, keys: Array) -> Array:
    order = np.argsort(keys)  # searching in order stays within the cache
    places = np.empty(len(keys), np.int64)
    places[order] = np.searchsorted(distinct, keys[order])
    return places


def _whole(word: str) -> str:
    """7.0 and R's 1e+05 are spellings of whole numbers, but 007 is an id of its own."""
    number = Decimal(word)
    return (
        word if word.isdigit() or number != number.to_integral_value() else f"{number.to_integral_value():f}"
    )


def _by_value(word: str) -> tuple[Decimal, str]:
    return Decimal(word.replace(",", ".")), word


def _folded(word: str) -> str:
    """Without what a reader overlooks: case, the width of letters, spacing and a last full stop."""
    plain = word if word.isascii() else _INVISIBLE.sub("", unicodedata.normalize("NFKC", word))
    return " ".join(plain.casefold().split()).removesuffix(".")


def _natural(word: str) -> str:
    """A key by which u2 comes before u10: each number follows its length."""
    return _DIGITS.sub(lambda number: f"0{chr(len(number[1]))}{number[1]}", word) + f"\0{word}"
