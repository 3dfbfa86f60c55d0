"""Reading a picture changes settings of the whole process, and several threads may be reading."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from threading import Lock, RLock

STANDARD_ERROR = RLock()  # held by whoever diverts descriptor 2, and by whoever prints meanwhile
_lock, _readers = Lock(), list[ExitStack]()


@contextmanager
def lenient_pillow() -> Iterator[None]:
    """Without its remarks on metadata, or its limit, which is below the size of today's photographs."""
    from PIL import Image

    with _lock:
        if not _readers:
            undo = ExitStack()
            undo.enter_context(warnings.catch_warnings())
            warnings.simplefilter("ignore")
            undo.callback(setattr, Image, "MAX_IMAGE_PIXELS", Image.MAX_IMAGE_PIXELS)
            Image.MAX_IMAGE_PIXELS = None
        _readers.append(_readers[0] if _readers else undo)
    try:
        yield
    finally:
        with _lock:
            undo = _readers.pop()
            if not _readers:
                undo.close()
