"""Which of a container's arrays is the matrix."""

import math
import re
from collections.abc import Collection, Mapping
from typing import TypeAlias

from lowrank_cli.engine.forms import FORMS
from lowrank_cli.errors import FileError
from lowrank_cli.formats.context import ReadContext, ReadLog

Shapes: TypeAlias = Mapping[str, tuple[int, ...] | None]  # what is not numeric has no shape
_MOST_LISTED = 12
# The last word of the name of an array that usually places or masks another.
_COMPANION = re.compile(
    r"(masks?|(^|[\W_])([xyz]?(grid|mesh)(_?[xyz])?|coord(inate)?s?|bnds|bounds|"
    r"x?(lat|lon|long)s?|(lat|long)itudes?))(_?\dd)?$",
    re.IGNORECASE,
)


class NoMainArray(FileError):
    """The container is sound, but the user has to choose among what its `log` lists."""

    log: ReadLog


def choice_error(context: ReadContext, message: str) -> NoMainArray:
    error = NoMainArray(*context.error(message).args)
    error.log = context.log
    return error


def choose_array(shapes: Shapes, context: ReadContext, auxiliary: Collection[str] = ()) -> str:
    """The name that --key gives, or that of the plain main array.

    The file itself declares the `auxiliary` arrays to serve another, so only --key chooses one of them.
    """
    context.log.arrays = shapes
    if context.key is not None:
        name = find_key(context.key, shapes)
        if name is None or shapes[name] is None:
            held = _listed(sorted(shapes, key=lambda name: not _is_matrix(shapes[name] or ())), shapes)
            raise context.error(f"there is no numeric array {context.key!r} for --key. It holds {held}.")
    elif is_result(shapes):
        raise result_error(context)
    else:
        name = _main_array(shapes, auxiliary, context)
    context.log.used.add("key")
    others = shapes.keys() - {name, *auxiliary}
    context.log.holds_others = any(_is_matrix(shapes[other] or ()) for other in others)
    return name


def is_result(names: Collection[str]) -> bool:
    return "meta" in names and any(form.is_among(names) for form in FORMS.values())


def result_error(context: ReadContext, remedy: str = "pick one factor with --key") -> Exception:
    return context.error(
        f"this is a result of lowrank, not a matrix. Expand it with `lowrank reconstruct`, or {remedy}."
    )


def listing(items: list[str]) -> str:
    more = f" and {len(items) - _MOST_LISTED} more" if len(items) > _MOST_LISTED else ""
    return ", ".join(items[:_MOST_LISTED]) + more if items else "nothing"


def find_key(key: str, names: Collection[str]) -> str | None:
    spellings = (key, key.strip("/"), key.replace(".", "/"), key.replace("/", "."), f"{key}.A", f"{key}/A")
    as_octave_stores_it = re.sub(r"/value(?=/|$)", "", key.strip("/"))
    return next((name for name in (*spellings, as_octave_stores_it) if name in names), None)


def _main_array(shapes: Shapes, auxiliary: Collection[str], context: ReadContext) -> str:
    numeric = {name: shape for name, shape in shapes.items() if shape is not None}
    candidates = _candidates({name: shape for name, shape in numeric.items() if name not in auxiliary})
    matrices = [name for name, shape in numeric.items() if _is_matrix(shape)]
    if len(candidates) > 1:
        several = _listed(candidates, shapes)
        raise choice_error(context, f"it holds several matrices: {several}. Choose one with --key NAME.")
    if not candidates and matrices:
        held = _listed([*matrices, *(name for name in numeric if not _is_matrix(numeric[name]))], shapes)
        raise choice_error(
            context, f"it has no main matrix. Choose one of its arrays with --key NAME: {held}."
        )
    if not candidates:
        remedy = "Choose a vector with --key NAME, or save" if any(numeric.values()) else "Save"
        raise choice_error(
            context,
            f"there is no numeric matrix in it. It holds {_listed(shapes, shapes)}. "
            f"{remedy} a 2-D array of numbers.",
        )
    (name,) = candidates
    if others := [other for other in matrices if other != name]:
        context.note(f"Took {_listed([name], shapes)}. --key chooses another: {_listed(others, shapes)}.")
    elif len(shapes) > 1:
        context.note(f"Took {name}, the only matrix among {_listed(shapes, shapes)}.")
    return name


def main_array(shapes: Shapes) -> str | None:
    """The plain main array, if there is one."""
    found = _candidates({name: shape for name, shape in shapes.items() if shape is not None})
    return found[0] if len(found) == 1 else None


def is_companion(name: str) -> bool:
    return bool(_COMPANION.search(name))


def _candidates(shapes: Mapping[str, tuple[int, ...]]) -> list[str]:
    if problem := [name for name in shapes if name in ("Problem.A", "Problem/A")]:  # SuiteSparse's layout
        return problem
    if len(shapes) <= 1:  # a lone array is handed on: its reader takes it or says what is wrong with it
        return list(shapes)
    sizes = {name: math.prod(shape) for name, shape in shapes.items()}
    most = max(sizes.values())
    matrices = [
        name
        for name, shape in shapes.items()
        if _is_matrix(shape) and not (sizes[name] < most and _COMPANION.search(name))
    ]
    # The only array of two axes is also plain where those of more axes are all smaller.
    flat = [name for name in matrices if len(shapes[name]) == 2]
    if len(flat) == 1 and all(sizes[name] < sizes[flat[0]] for name in matrices if name != flat[0]):
        return matrices if _COMPANION.search(flat[0]) else flat
    return matrices


def _is_matrix(shape: tuple[int, ...]) -> bool:
    return sum(side > 1 for side in shape) > 1 and 0 not in shape


def _listed(names: Collection[str], shapes: Shapes) -> str:
    return listing([f"{name} ({_describe(shapes[name])})" for name in names])


def _describe(shape: tuple[int, ...] | None) -> str:
    return "not numeric" if shape is None else "×".join(map(str, shape)) or "scalar"
