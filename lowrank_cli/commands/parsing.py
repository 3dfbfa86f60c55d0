"""Typer's command and group, with help and refusals in lowrank's words, whatever Typer's version."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from typer import BadParameter
from typer.core import TyperCommand, TyperGroup

from lowrank_cli.commands import help
from lowrank_cli.commands.imports import defer_seldom_used
from lowrank_cli.errors import UsageError
from lowrank_cli.runtime.wording import alternatives, first_few

_Refusal: Any = BadParameter.__base__  # of all that the parser raises; Typer does not export it


class Command(TyperCommand):
    allow_extra_args = True  # so that they are refused here

    @property
    def usage(self) -> str:
        return f"lowrank {self.name} {help.operands(self)} [OPTIONS]"

    def get_help(self, ctx: Any) -> str:
        return help.page(self.usage, self, help.flag_sections(self))

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        with _flags_checked(self, ctx):
            surplus = super().parse_args(ctx, args)
        if surplus and not ctx.resilient_parsing:
            raise UsageError(
                f"`{ctx.command_path}` takes only {help.operands(self)}, which leaves {first_few(surplus)} "
                "over. Put -o before an output, and quotes round a name with spaces."
            )
        return surplus

    def invoke(self, ctx: Any) -> Any:
        defer_seldom_used()
        return super().invoke(ctx)


class Commands(TyperGroup):
    def get_help(self, ctx: Any) -> str:
        sections = help.command_sections(self) | {"Options": help.GLOBAL_OPTIONS}
        return help.page("lowrank COMMAND FILE [OPTIONS]", self, sections)

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        with _flags_checked(self, ctx):
            return super().parse_args(ctx, [] if args == ["--"] else args)

    def resolve_command(self, ctx: Any, args: list[str]) -> Any:
        if args[0] not in self.commands and not ctx.resilient_parsing:
            raise UsageError(
                f"There is no command {args[0]!r}. {_guess(args[0], self.commands)}"
                "`lowrank --help` lists them."
            )
        return super().resolve_command(ctx, args)


@contextmanager
def _flags_checked(command: Any, context: Any) -> Iterator[None]:
    try:
        yield
    except _Refusal as refusal:
        if not (name := getattr(refusal, "option_name", None)):
            raise  # `lowrank` alone, which shows the help
        flags = {spelling: each for each in command.get_params(context) for spelling in each.opts}
        if name in flags and flags[name].is_flag:
            message = f"{name} takes no value. Write it alone."
        elif name in flags:
            message = f"{name} needs a value. Write `{name} {flags[name].metavar}`."
        elif context.parent:
            path = context.command_path
            message = f"`{path}` has no flag {name}. {_guess(name, flags)}`{path} --help` lists them."
        else:
            message = f"{name} is no flag of `lowrank` itself. Name a command first; --help lists them."
        raise UsageError(message) from None


def _guess(slip: str, names: Iterable[str]) -> str:
    from difflib import get_close_matches

    spelt = {name.lstrip("-"): name for name in names if len(name) > 2}
    word = slip.lstrip("-")
    near = get_close_matches(word, spelt, 2, 0.7) or [name for name in spelt if word.startswith(name)]
    return f"Did you mean {alternatives([spelt[name] for name in near])}? " if near else ""
