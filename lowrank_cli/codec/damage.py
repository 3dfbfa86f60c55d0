"""How a decoder refuses a file. Loads no Numba, so that a header can be read without it."""

from collections.abc import Iterator
from contextlib import contextmanager

from lowrank_cli.errors import FileError


class Damaged(Exception):
    """The bytes are not what an encoder writes."""


@contextmanager
def refusing_damage(name: str) -> Iterator[None]:
    try:
        yield
    except Damaged as error:
        raise FileError(
            f"{name} is damaged or cut short: {error}. Copy it again, or compress the original again."
        ) from error
