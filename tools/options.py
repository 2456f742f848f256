"""The tables of options in docs/configuration.md, from the commands' own definitions."""

import re
from collections import defaultdict
from collections.abc import Iterator

import click

from dropvote.cli import COMMANDS, cli
from dropvote.kafka.settings import kafka_options

_HEAD = "| option | default | meaning |\n|---|---|---|"
_KAFKA = "Kafka"


def commands() -> Iterator[tuple[str, click.Command]]:
    """Give every command that can be run, under the name that a user types."""

    def leaves(name: str, command: click.Command) -> Iterator[tuple[str, click.Command]]:
        children = getattr(command, "commands", {})
        if not children or command.params:
            yield name, command
        for word, child in children.items():
            yield from leaves(f"{name} {word}", child)

    for name in COMMANDS:
        command = cli.get_command(click.Context(cli), name)
        assert command is not None, f"{name} is not installed: pip install --editable ."
        yield from leaves(name, command)


def _cell(text: str) -> str:
    return " ".join(text.split()).replace("|", r"\|")


def _rows(command: click.Command) -> dict[str, str]:
    """Give each option's row, by its flag."""
    context, rows = click.Context(command, show_default=True), {}
    for option in command.params:
        if isinstance(option, click.Option) and (record := option.get_help_record(context)):
            usage = re.sub(r"(INTEGER|FLOAT)( RANGE)?", "N", record[0])
            meaning, _, told = (option.help or "").partition("[default: ")
            default = told.removesuffix("]") or option.get_help_extra(context).get("default", "")
            default = re.sub(r"^\((.*)\)$", r"\1", default) or "required" * option.required
            cells = map(_cell, (f"`{usage}`", default, meaning))
            rows[max(option.opts, key=len)] = f"| {' | '.join(cells)} |"
    return rows


def _kafka_rows() -> dict[str, str]:
    return _rows(click.command()(kafka_options(required=False)(lambda kafka: None)))


def _link(section: str) -> str:
    text = section if section == _KAFKA else f"`{section}`"
    return f"[{text}](#{section.lower().replace(' ', '-')})"


def kafka_table() -> str:
    return "\n".join([_HEAD, *_kafka_rows().values()])


def command_sections() -> str:
    """Describe each option once: a later command that shares it points to the first."""
    kafka, first_use, blocks = _kafka_rows(), dict[str, str](), list[str]()
    for name, command in commands():
        rows, context = _rows(command), click.Context(command)
        arguments = [piece for each in command.params for piece in each.get_usage_pieces(context)]
        summary = _cell((command.help or "").split("\n\n")[0])
        blocks += [f"### `{name}`", f"`{' '.join(['dropvote', name, *arguments])}`: {summary}"]
        notes, own, shared = [], [], defaultdict(list)
        if kafka.keys() <= rows.keys():
            notes.append(f"It takes the options of {_link(_KAFKA)}.")
            rows = {flag: row for flag, row in rows.items() if flag not in kafka}
        for flag, row in rows.items():
            if first_use.setdefault(row, name) == name:
                own.append(row)
            else:
                opposite = re.findall(r" / (--[\w-]+)`", row)
                shared[first_use[row]] += [f"`{each}`" for each in (flag, *opposite)]
        notes += [f"As in {_link(other)}: {', '.join(flags)}." for other, flags in shared.items()]
        blocks += filter(None, ["\n".join(notes), own and "\n".join([_HEAD, *own])])
    return "\n\n".join(blocks)
