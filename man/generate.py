"""The man page, made from the command definitions: python man/generate.py > man/lowrank.1"""

import inspect
from collections.abc import Iterator
from typing import Any

from lowrank_cli import __version__
from lowrank_cli.commands.app import command_line

_GLOBAL_OPTIONS = {
    "-h, --help": "Show help, for lowrank or for a command.",
    "--version": "Print the version.",
    "--install-completion, --show-completion": "Install, or print, tab completion for the current shell.",
}
_EXIT_STATUS = {
    "0": "Done, and the target holds for the result as written.",
    "1": "Bad input, or an I/O or memory failure.",
    "2": "Bad usage.",
    "3": "The target was not met. The best result has .partial before the last suffix of its name.",
    "130": "Interrupted.",
}
_ENVIRONMENT = {
    "NO_COLOR": "If set, no colour is used.",
    "TMPDIR": "Where data that exceeds the memory budget is kept during a run.",
}
_FILES = (
    "Results go to standard output; progress, warnings and errors to standard error. An output is written "
    "to a temporary sibling and renamed, so a failure leaves an older file whole. An explicit -o is "
    "replaced. A default name is replaced only if lowrank wrote that file, or with --force. The input is "
    "never replaced. The examples run from the top of the source tree."
)


def manpage() -> str:
    group = command_line()
    lines = [f'.TH LOWRANK 1 "" "lowrank {__version__}" "User Commands"', ".nh", ".ad l", ".SH NAME"]
    lines += [r"lowrank \- the smallest low\-rank approximation within an error", ".SH SYNOPSIS"]
    for name, command in group.commands.items():
        lines += [f".B lowrank {_escape(name)}", _escape(f"[OPTIONS] {_operands(command)}"), ".br"]
    lines += [
        ".SH DESCRIPTION",
        *_prose(group.help),
        *_prose(_FILES),
        *_list(_GLOBAL_OPTIONS),
        ".SH COMMANDS",
    ]
    for name, command in group.commands.items():
        lines += [f".SS {_escape(name)}", *_prose(command.help)]
        lines += _list({_spelling(parameter): _meaning(parameter) for parameter in command.params})
    lines += [".SH EXIT STATUS", *_list(_EXIT_STATUS), ".SH ENVIRONMENT", *_list(_ENVIRONMENT)]
    lines += [".SH SEE ALSO", "The Markdown pages in the man folder of the source tree."]
    return "\n".join(lines) + "\n"


def _operands(command: Any) -> str:
    arguments = [parameter for parameter in command.params if parameter.param_type_name == "argument"]
    return " ".join(each.metavar if each.required else f"[{each.metavar}]" for each in arguments)


def _spelling(parameter: Any) -> str:
    flags = ", ".join(parameter.opts) if parameter.param_type_name == "option" else ""
    return f"{flags} {parameter.metavar or ''}".strip()


def _meaning(parameter: Any) -> str:
    has_default = parameter.default is not None and parameter.default is not False and not parameter.required
    return str(parameter.help) + (f" Default: {parameter.default}." if has_default else "")


def _prose(text: str) -> Iterator[str]:
    for paragraph in inspect.cleandoc(text).split("\n\n"):
        yield ".PP"
        if paragraph.startswith("\b"):
            yield from (".nf", *map(_escape, paragraph.splitlines()[1:]), ".fi")
        else:
            yield _escape(" ".join(paragraph.split()))


def _list(meanings: dict[str, str]) -> list[str]:
    return [line for term, text in meanings.items() for line in (".TP", f".B {_escape(term)}", _escape(text))]


def _escape(text: str) -> str:
    text = text.replace("\\", r"\e").replace("-", r"\-")
    text = "".join(letter if letter.isascii() else f"\\[u{ord(letter):04X}]" for letter in text)
    return r"\&" + text if text.startswith((".", "'")) else text


if __name__ == "__main__":
    print(manpage(), end="")
