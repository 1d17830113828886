"""What a command was given, read back from the parser."""

import os
from collections.abc import Collection
from typing import Any

import typer

from freqtune.errors import InputError


def refuse_overwriting_inputs(context: typer.Context, *outputs: str) -> None:
    """Refuse an output that is also a file to be read. `outputs` are names of parameters."""
    given = {name: _values(value) for name, value in context.params.items()}
    read = [str(v) for name, values in given.items() if name not in outputs for v in values]
    for target in (str(value) for name in outputs for value in given[name]):
        if os.path.isfile(target) and any(
            os.path.isfile(source) and os.path.samefile(source, target) for source in read
        ):
            raise InputError(f"{target} is read by this command. Give the output another name.")


def given_words(context: typer.Context, names: Collection[str]) -> list[str]:
    """The arguments that give the named parameters their values again."""
    words = []
    for parameter in context.command.params:
        value = context.params.get(parameter.name or "")
        if parameter.name not in names or value == parameter.default:
            continue
        flag = parameter.opts[0]
        for one in _values(value):
            if not flag.startswith("-"):
                words.append(f"./{one}" if str(one).startswith("-") else str(one))
            elif isinstance(one, bool):
                words += [flag] if one else parameter.secondary_opts[:1]
            else:
                words += [f"{flag}={one}"] if str(one).startswith("-") else [flag, str(one)]
    return words


def _values(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]
