"""The entry point: run a command, and turn every expected failure into one message and a status."""

import gc
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from threading import Timer
from typing import NoReturn

from lowrank_cli.errors import LowrankError
from lowrank_cli.runtime import interruption

_M_ARENA_MAX = -8


def main() -> NoReturn:
    _spare_address_space()
    _prepare_streams()
    _defer_garbage_collection()
    with interruption.ending_on_signals():
        status = run(sys.argv[1:])
    if status:
        # A thread may still be waiting on a pipe or a cluster, and an orderly exit would wait for it.
        sys.stderr.flush()
        os._exit(status)
    gc.freeze()  # spares the exit a search through all the objects that imports have made
    sys.exit(status)


def _spare_address_space() -> None:
    """glibc reserves 64 MB of addresses for each thread's heap. Under `ulimit -v`, let them share one."""
    if sys.platform == "linux":
        import resource

        if resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY:
            import ctypes

            if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
                mallopt(_M_ARENA_MAX, 1)


def _defer_garbage_collection() -> None:
    """Imports make many objects and no garbage. Searching them would add a quarter to a small job."""
    gc.disable()
    timer = Timer(1.0, gc.enable)
    timer.daemon = True
    timer.start()


def _prepare_streams() -> None:
    """Neither a closed stream nor a narrow encoding is a reason to fail."""
    if sys.stdin is None:
        os.open(os.devnull, os.O_RDONLY)  # or the next file opened would be taken for it
    for name in ("stdout", "stderr"):
        if (stream := getattr(sys, name)) is None:
            setattr(sys, name, Path(os.devnull).open("w"))  # noqa: SIM115
        else:
            stream.reconfigure(errors="backslashreplace")


def run(arguments: Sequence[str]) -> int:
    try:
        from lowrank_cli.commands.app import COMMANDS, command_line

        named = [name for name in arguments[:1] if name in COMMANDS]
        command_line(named or COMMANDS)(list(arguments), prog_name="lowrank")
    except SystemExit as end:
        return int(end.code or 0)
    except KeyboardInterrupt:
        return interruption.STATUS
    except LowrankError as error:
        return _fail(str(error), error.exit_status)
    except MemoryError:
        return _fail("Out of memory. Set --memory to what the machine can spare, or raise --tol.", 1)
    except OSError as error:
        return _fail(f"{error.filename or 'Input or output failed'}: {error.strerror or error}.", 1)
    return 0


def _fail(message: str, status: int) -> int:
    from lowrank_cli.report.reporter import Reporter

    Reporter().error(message)
    return status


if __name__ == "__main__":
    main()
