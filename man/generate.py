"""The man page, made from the command definitions: python man/generate.py > man/lowrank.1"""

from collections.abc import Iterator
from typing import Any

from lowrank_cli import __version__
from lowrank_cli.commands import help
from lowrank_cli.commands.app import command_line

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
    for command in group.commands.values():
        lines += [_escape(command.usage), ".br"]
    lines += [".SH DESCRIPTION", *_prose([*help.paragraphs(group), _FILES]), *_list(help.GLOBAL_OPTIONS)]
    for heading, names in help.command_sections(group).items():
        lines += [f".SH {_escape(heading.upper())}"]
        for name in names:
            lines += _command(group.commands[name])
    lines += [".SH EXIT STATUS", *_list(_EXIT_STATUS), ".SH ENVIRONMENT", *_list(_ENVIRONMENT)]
    lines += [".SH SEE ALSO", "The Markdown pages in the man folder of the source tree."]
    return "\n".join(lines) + "\n"


def _command(command: Any) -> Iterator[str]:
    yield from (f".SS {_escape(command.name)}", *_prose(help.paragraphs(command)))
    for heading, terms in help.flag_sections(command).items():
        yield from (".PP", f".I {_escape(heading)}", *_list(terms))


def _prose(paragraphs: list[str]) -> Iterator[str]:
    for paragraph in paragraphs:
        yield ".PP"
        if paragraph.startswith(help.VERBATIM):
            yield from (".nf", *map(_escape, paragraph.splitlines()[1:]), ".fi")
        else:
            yield _escape(" ".join(paragraph.split()))


def _list(meanings: dict[str, str]) -> Iterator[str]:
    for term, meaning in meanings.items():
        yield from (".TP", f".B {_escape(term)}", "\n.br\n".join(map(_escape, meaning.splitlines())))


def _escape(text: str) -> str:
    text = text.replace("\\", r"\e").replace("-", r"\-")
    text = "".join(letter if letter.isascii() else f"\\[u{ord(letter):04X}]" for letter in text)
    return r"\&" + text if text.startswith((".", "'")) else text


if __name__ == "__main__":
    print(manpage(), end="")
