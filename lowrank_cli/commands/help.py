"""What --help and the man page say: the commands and the flags, each under a heading."""

import inspect
import shutil
import textwrap
from collections.abc import Iterator
from typing import Any, TypeAlias

Sections: TypeAlias = dict[str, dict[str, str]]  # under each heading, terms and their meanings

# The headings of flags, in order. A flag that names none is one of its command's main few.
HEADINGS = MAIN, RESULT, READING, METHOD, RESOURCES, MESSAGES = (
    "Main options",
    "The result",
    "Reading the input",
    "The method",
    "Resources",
    "Messages",
)
GLOBAL_OPTIONS = {
    "-h, --help": "Show help. After a command, show its examples and flags.",
    "--version": "Print the version.",
    "--install-completion": "Set up tab completion for the current shell.",
    "--show-completion": "Print the script that does so.",
}
VERBATIM = "\b"  # starts a paragraph whose lines stay as they are
_WIDEST = 100


def operands(command: Any) -> str:
    return " ".join(
        each.metavar if each.required else f"[{each.metavar}]" for each in _parameters(command, "argument")
    )


def command_sections(group: Any) -> Sections:
    sections: Sections = {}
    for name, command in group.commands.items():
        sections.setdefault(command.rich_help_panel, {})[name] = paragraphs(command)[0]
    return sections


def flag_sections(command: Any) -> Sections:
    sections: Sections = {heading: {} for heading in ("Arguments", *HEADINGS)}
    for argument in _parameters(command, "argument"):
        # Taken from the declaration, since older Typers lose it under newer Clicks.
        declared = command.callback.__annotations__[argument.name].__metadata__[0]
        sections["Arguments"][argument.metavar] = declared.help
    for flag in _parameters(command, "option"):
        spelling = f"{', '.join(flag.opts)} {flag.metavar or ''}".strip()
        sections[flag.rich_help_panel or MAIN][spelling] = flag.help
    return {heading: terms for heading, terms in sections.items() if terms}


def paragraphs(command: Any) -> list[str]:
    return inspect.cleandoc(command.help).split("\n\n")


def page(usage: str, command: Any, sections: Sections) -> str:
    width = min(max(shutil.get_terminal_size().columns, 60), _WIDEST) - 1
    blocks = [f"Usage: {usage}"]
    for text in paragraphs(command):
        verbatim = text.startswith(VERBATIM)
        blocks.append(text.partition("\n")[2] if verbatim else "\n".join(_wrap(text, width)))
    column = 4 + max(len(term) for terms in sections.values() for term in terms)
    for heading, terms in sections.items():
        lines = (line for term, meaning in terms.items() for line in _entry(term, meaning, column, width))
        blocks.append("\n".join([f"{heading}:", *lines]))
    return "\n\n".join(blocks)


def _entry(term: str, meaning: str, column: int, width: int) -> Iterator[str]:
    """Each line of a meaning is wrapped by itself, so that it may list the choices."""
    for text in meaning.splitlines():
        for line in _wrap(text, width - column):
            yield f"  {term}".ljust(column) + line
            term = ""


def _wrap(text: str, width: int) -> list[str]:
    return textwrap.wrap(text, width, break_on_hyphens=False, break_long_words=False)


def _parameters(command: Any, kind: str) -> list[Any]:
    return [each for each in command.params if each.param_type_name == kind]
