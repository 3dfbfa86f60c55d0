"""Which of a container's arrays is the matrix."""

from collections.abc import Collection, Mapping

from lowrank_cli.engine.forms import FORMS
from lowrank_cli.formats.context import ReadContext

_MOST_LISTED = 12


def choose_array(shapes: Mapping[str, tuple[int, ...] | None], context: ReadContext) -> str:
    """The name that --key gives, or that of the only matrix. What is not numeric has no shape."""
    numeric = {name: shape for name, shape in shapes.items() if shape is not None}
    held = listing([f"{name} ({_describe(shape)})" for name, shape in shapes.items()])
    if context.key is not None:
        name = _by_key(context.key, shapes)
        if name is None or name not in numeric:
            raise context.error(f"there is no numeric array {context.key!r} for --key. It holds {held}.")
    elif is_result(shapes):
        raise result_error(context)
    else:
        candidates = _candidates(numeric)
        if not candidates:
            raise context.error(
                f"there is no numeric matrix in it. It holds {held}. Save a 2-D array of numbers."
            )
        if len(candidates) > 1:
            matrices = listing([f"{name} ({_describe(shapes[name])})" for name in candidates])
            raise context.error(f"it holds several matrices: {matrices}. Choose one with --key NAME.")
        name = candidates[0]
        if len(shapes) > 1:
            context.note(f"Took {name}, the only matrix among {held}.")
    context.log.used.add("key")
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


def _by_key(key: str, names: Collection[str]) -> str | None:
    spellings = (key, key.strip("/"), key.replace(".", "/"), key.replace("/", "."), f"{key}.A", f"{key}/A")
    return next((name for name in spellings if name in names), None)


def _candidates(shapes: Mapping[str, tuple[int, ...]]) -> list[str]:
    problem = [name for name in shapes if name in ("Problem.A", "Problem/A")]  # SuiteSparse's layout
    matrices = [name for name, shape in shapes.items() if len(shape) == 2 and min(shape) > 1]
    # With no true matrix, a lone array is handed on: its reader takes it or says what is wrong with it.
    return problem or matrices or (list(shapes) if len(shapes) == 1 else [])


def _describe(shape: tuple[int, ...] | None) -> str:
    return "not numeric" if shape is None else "×".join(map(str, shape)) or "scalar"
