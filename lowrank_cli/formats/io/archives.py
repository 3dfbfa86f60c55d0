"""Compression and archives, told by their first bytes and peeled off until a matrix shows."""

import bz2
import gzip
import lzma
import re
import struct
import tarfile
import zipfile
from collections.abc import Callable, Collection
from functools import partial
from pathlib import PurePosixPath
from typing import Any, TypeAlias

from lowrank_cli.formats.choose import choice_error, listing
from lowrank_cli.formats.context import ReadContext
from lowrank_cli.formats.io.source import Source, translate_errors

Members: TypeAlias = dict[str, Callable[[], Source]]  # the files by name, each to be opened
ZARR_MARKS = ("zarr.json", ".zarray", ".zgroup")
_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
# zipfile raises these for a directory that makes no sense.
_ZIP_DAMAGE = (ValueError, NotImplementedError, OverflowError, struct.error)
_CLUTTER = re.compile(r"(^|/)(\.[^/.]|__MACOSX/|(readme|licen[cs]e|copying|thumbs\.db)[^/]*$)", re.IGNORECASE)


def decompressed(source: Source) -> Source | None:
    for magic, opener in _DECOMPRESSORS.items():
        if re.match(magic, source.head):
            return Source(opener(source), source.context, rewinds=source.rewinds)
    return None


def is_zip(head: bytes) -> bool:
    return head.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def is_tar(head: bytes) -> bool:
    return head[257:263] == b"ustar\0" or head[257:265] == b"ustar  \0"


class Zip:
    def __init__(self, source: Source) -> None:
        self.context = source.context
        self.source = source.with_random_access()
        with translate_errors(self.context, *_ZIP_DAMAGE):
            self.zip = zipfile.ZipFile(self.source)
        self.sizes = {
            info.filename: info.file_size for info in self.zip.infolist() if info.filename[-1:] != "/"
        }

    @property
    def is_npz(self) -> bool:
        return any(name.endswith(".npy") and not _CLUTTER.search(name) for name in self.sizes)

    @property
    def is_document(self) -> bool:
        return "[Content_Types].xml" in self.sizes or "mimetype" in self.sizes

    def open(self, name: str) -> Source:
        info = self.zip.getinfo(name)
        if info.flag_bits & 1:
            raise self.context.error(f"{name} in it is encrypted. Unpack it first.")
        with translate_errors(self.context, *_ZIP_DAMAGE):
            member = Source(self.zip.open(info), self.context, size=info.file_size, rewinds=True)
        if info.compress_type == zipfile.ZIP_STORED and self.source.path:
            self.source.seek(info.header_offset + 26)  # the lengths of the entry's name and extra field
            member.offset = info.header_offset + 30 + sum(struct.unpack("<HH", self.source.read(4)))
            member.path = self.source.path
        return member

    @property
    def members(self) -> Members:
        return {name: partial(self.open, name) for name in self.sizes}


def tar_members(source: Source) -> Members:
    context = source.context
    source = source if source.rewinds else source.with_random_access()

    def opened(member: tarfile.TarInfo) -> Source:
        with translate_errors(context, ValueError, OverflowError):
            return Source(archive.extractfile(member), context, size=member.size, rewinds=True)

    members: Members = {}
    with translate_errors(context, ValueError, OverflowError):
        archive = tarfile.TarFile(fileobj=source)  # which holds nothing to close but the source
        for member in archive:
            context.budget.require_disk(member.size)  # before decompressing all of it, only to pass it by
            if member.isfile():
                members[member.name] = partial(opened, member)
        source.drain()
    return members


def named_by_key(names: Collection[str], context: ReadContext) -> list[str]:
    paths = {name: PurePosixPath(name) for name in names if not _CLUTTER.search(name)}
    return [name for name, path in paths.items() if context.key in (name, path.name, path.stem)]


def choose_member(names: Collection[str], context: ReadContext) -> str:
    if any(PurePosixPath(name).name in ZARR_MARKS for name in names) and context.key not in names:
        raise context.error("this is a Zarr store in an archive. Unpack it, and name the folder.")
    paths = {name: PurePosixPath(name) for name in names if not _CLUTTER.search(name)}
    if keyed := named_by_key(names, context):
        context.log.used.add("key")
    # SuiteSparse keeps NAME/NAME.mtx beside right-hand sides and the like.
    main = [name for name, path in paths.items() if path.name == f"{path.parent.name}.mtx"]
    candidates = keyed or (main if context.key is None else []) or list(paths)
    if not candidates:
        raise context.error("the archive is empty, or holds only notes. Check that it is the right one.")
    if len(candidates) > 1:
        context.log.members = candidates
        raise choice_error(
            context, f"it holds several files: {listing(candidates)}. Choose one with --key NAME."
        )
    context.note(f"Took {candidates[0]} from the archive.")
    return candidates[0]
