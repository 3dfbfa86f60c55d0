"""The bounds that the user gives: one for all, and others by name. Loads no NumPy."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, Self

from lowrank_cli.codec.bounds import BOUNDS, EXACT, Bound, Size
from lowrank_cli.errors import UsageError
from lowrank_cli.runtime.wording import first_few, parse_size

_REST = "*"


def offered() -> dict[str, type[Bound]]:
    return {kind.keyword: kind for kind in BOUNDS if kind.metavar}


@dataclass(frozen=True)
class Targets:
    rest: Bound | None = None
    named: dict[str, Bound] = field(default_factory=dict)

    @classmethod
    def parse(cls, **given: Any) -> Self:
        """Each is None, a number, its text, NAME=VALUE, a list of those, or a mapping from names."""
        bounds: dict[str | None, Bound] = {}
        for keyword, kind in offered().items():
            for name, value in _pairs(given.get(keyword)):
                if name is not None and (kind is Size or not name):
                    raise UsageError(
                        f"{kind.flag()} {name}={value} names nothing that it can bound. Leave the name out."
                    )
                bound = kind(_number(value, kind))
                other = bounds.get(name) or (None if name not in (None, _REST) else _rest(bounds))
                # A flag that is repeated without a name takes its last value, as flags do.
                repeats = name is None and _REST not in bounds and type(other) is kind
                if other and other != bound and not repeats:
                    subject = "" if name in (None, _REST) else f" for {name}"
                    raise UsageError(f"{other} and {bound} are two targets{subject}. Give one of them.")
                bounds[name] = bound
        bounds = {name: bound if bound.value else EXACT for name, bound in bounds.items()}
        return cls(_rest(bounds), {name: bound for name, bound in bounds.items() if name is not None})

    def assign(
        self, names: Sequence[Collection[str]], protected: Sequence[bool], strict: bool = True
    ) -> list[Bound | None]:
        """The bound that names each variable or column, given all its names, or None.

        The longest name that matches counts. A wildcard passes over what is protected, unless it would then
        match nothing. If it is not `strict`, two wildcards may match one name.
        """
        found: list[tuple[int, str] | None] = [None] * len(names)
        places: dict[str, list[int]] = {}
        for place, own in enumerate(names):
            for name in own:
                places.setdefault(name, []).append(place)
        for pattern in self.named:
            matched, weight = places.get(pattern, []), 1 << 30
            if not matched and "*" in pattern:
                test = re.compile(".*".join(map(re.escape, re.split(r"\*+", pattern))), re.DOTALL).fullmatch
                matched = [place for place, own in enumerate(names) if any(map(test, own))]
                matched, weight = (
                    [place for place in matched if not protected[place]] or matched,
                    len(pattern),
                )
            if not matched and pattern != _REST:
                known = first_few([min(own, key=len) for own in names], 12)
                raise UsageError(
                    f"{self._spelt(pattern)} names no variable or column of numbers. There are: {known}."
                )
            for place in matched:
                best, other = found[place] or (-1, pattern)
                if strict and weight == best and self.named[other] != self.named[pattern]:
                    raise UsageError(
                        f"{self._spelt(other)} and {self._spelt(pattern)} both match "
                        f"{min(names[place], key=len)}. Give it a target under its own name."
                    )
                found[place] = max((weight, pattern), (best, other))
        return [each and self.named[each[1]] for each in found]

    def _spelt(self, pattern: str) -> str:
        return f"{self.named[pattern].flag()} {pattern}={self.named[pattern].value:g}"


def _rest(bounds: dict[str | None, Bound]) -> Bound | None:
    return bounds.get(None) or bounds.get(_REST)


def _pairs(given: Any) -> Iterator[tuple[str | None, Any]]:
    if isinstance(given, Mapping):
        yield from ((str(name), value) for name, value in given.items())
    elif given is not None:
        for each in given if isinstance(given, list | tuple) else [given]:
            name, sign, value = each.rpartition("=") if isinstance(each, str) else ("", "", each)
            yield name if sign else None, value


def _number(value: Any, kind: type[Bound]) -> Any:
    if kind is Size:
        return parse_size(str(value), kind.flag())
    if not isinstance(value, str):
        return value.item() if getattr(value, "shape", None) == () else value  # such as xarray's scalars
    try:
        # As a decimal, so that 0.7% is the same float as 0.007.
        return float(Decimal(value[:-1]) / 100) if kind.is_share and value.endswith("%") else float(value)
    except (ValueError, ArithmeticError):
        examples = "0.05, 5e-2 or 5%" if kind.is_share else "35, 0.5 or 1e-3"
        examples += ", or give a share to --range-error or --relative-error" * (
            "%" in value and not kind.is_share
        )
        raise UsageError(f"{kind.flag()} {value!r} is not a number. Write one such as {examples}.") from None
