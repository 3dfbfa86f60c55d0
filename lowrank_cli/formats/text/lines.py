"""Text in any encoding and with any line ending, as chunks of whole lines that end in a line feed."""

import codecs
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.io.source import Source
from lowrank_cli.runtime.wording import format_size

LONGEST_LINE = 256_000_000
_MARKS = {  # UTF-32 comes first, since its little-endian mark begins with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclass
class Chunk:
    text: bytes  # UTF-8, or a legacy code page: the two agree on digits and punctuation
    first_line: int

    @cached_property
    def line_count(self) -> int:
        return int(np.count_nonzero(np.frombuffer(self.text, np.uint8) == ord("\n")))

    def after(self, lines: int) -> "Chunk":
        return Chunk(self.text.split(b"\n", lines)[-1], self.first_line + lines)


def is_text(head: bytes) -> bool:
    return _wide_encoding(head) is not None or b"\0" not in head


def preview(head: bytes) -> str:
    """The start of the text, for telling its format."""
    return head.decode(_wide_encoding(head) or "utf-8-sig", "replace").replace("\r", "\n")


def read_chunks(source: Source, context: ReadContext) -> Iterator[Chunk]:
    line = 1
    unfinished: list[bytes] = []
    for piece in _with_line_feeds(_narrow(source, context)):
        if end := piece.rfind(b"\n") + 1:
            chunk = Chunk(b"".join([*unfinished, memoryview(piece)[:end]]), line)
            line += chunk.line_count
            unfinished.clear()
            yield chunk
        unfinished.append(piece[end:])
        if sum(map(len, unfinished)) > LONGEST_LINE:
            raise context.error(
                f"the line is longer than the limit of {format_size(LONGEST_LINE)}. Save the matrix as .npy.",
                line,
            )
    if last := b"".join(unfinished).removesuffix(b"\x1a"):  # the end-of-file mark of DOS
        yield Chunk(last + b"\n", line)


def decode(text: bytes) -> str:
    """UTF-8 where it is valid, and Windows-1252 for each byte where it is not."""
    return text.decode("utf-8", "lowrank.legacy")


def _as_legacy(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("lowrank.legacy", _as_legacy)


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero bytes beside its digits.
    for encoding, low, high in (("utf-16-le", head[::2], head[1::2]), ("utf-16-be", head[1::2], head[::2])):
        if len(head) > 3 and b"\0" not in low and high.count(0) > 0.75 * len(high):
            return encoding
    return None


def _narrow(source: Source, context: ReadContext) -> Iterator[bytes]:
    if (encoding := _wide_encoding(source.head)) is None:
        source.read(len(codecs.BOM_UTF8) if source.head.startswith(codecs.BOM_UTF8) else 0)
        yield from source.pieces()
        return
    try:
        yield from (text.encode() for text in codecs.iterdecode(source.pieces(), encoding))
    except UnicodeError as error:
        raise context.damaged(f"it is not valid {encoding.upper()}") from error


def _with_line_feeds(pieces: Iterator[bytes]) -> Iterator[bytes]:
    split_pair = False
    for piece in pieces:
        text = piece.removeprefix(b"\n") if split_pair else piece
        split_pair = piece.endswith(b"\r")
        yield _without_returns(text) if b"\r" in text else text


def _without_returns(text: bytes) -> bytes:
    characters = np.frombuffer(text, np.uint8)
    if ((characters[:-1] == ord("\r")) & (characters[1:] != ord("\n"))).any():
        return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return text.replace(b"\r", b"") + (b"\n" if text.endswith(b"\r") else b"")  # several times as fast
