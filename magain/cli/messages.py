"""Errors and warnings as single lines that name options, not Python arguments."""

import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TextIO

import magain
from magain.visualization.printable import printable

_ARGUMENT = re.compile(r"`(\w+)(?:=([^`]*))?`|(?<![^\s(])(\w+)=(\.\.\.)?|^(\w+)(?= must )")
_SWITCH = re.compile(r"(?<![^\s(])(pixel_area|integrate)=(True|False)")


def say(text: str, stream: TextIO | None = None) -> None:
    """Print, and go on in silence if the reader has left, as ``head`` does."""
    stream = stream or sys.stdout
    try:
        print(text, file=stream, flush=True)
    except BrokenPipeError:
        # Python flushes the stream again at exit, and would then fail.
        sink = os.open(os.devnull, os.O_WRONLY)
        os.dup2(sink, stream.fileno())
        os.close(sink)


def report(kind: str, message: object) -> None:
    """Print an error, a warning or a note."""
    say(f"magain: {kind}: {printable(message)}", sys.stderr)


def respell(message: str, options: Mapping[str, str]) -> str:
    """Replace the Python arguments that a message names by the options that set them."""

    def as_option(match: re.Match[str]) -> str:
        quoted, value, bare, ellipsis, subject = match.groups()
        option = options.get(quoted or bare or subject)
        if option is None:
            return match[0]
        if not bare:
            return option if value in (None, "", "...") else f"{option} {value}"
        has_value = re.match(r"[^\s,.;)]", message[match.end() :]) and not ellipsis
        return f"{option} " if has_value else option

    def as_switch(match: re.Match[str]) -> str:
        if (option := options.get(match[1])) is None:
            return match[0]
        return option if match[2] == "True" else f"--no-{option[2:]}"

    return _ARGUMENT.sub(as_option, _SWITCH.sub(as_switch, message))


@contextmanager
def command_line_messages(
    options: Mapping[str, str], before_warning: Callable[[], None] = lambda: None
) -> Iterator[None]:
    """Print each warning once, in one line, and `respell` it and any error."""
    seen = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            before_warning()
            report("warning", respell(str(message), options))

    # Importing astropy installs its own warning hook, so that has to come first.
    category = magain.MagainWarning
    with warnings.catch_warnings(action="always", category=category):
        warnings.showwarning = show
        try:
            yield
        except magain.InputError as error:
            raise magain.InputError(respell(str(error), options)) from error
