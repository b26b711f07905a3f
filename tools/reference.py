"""Write docs/reference/ from the code: `make docs`. A test fails if it is out of date.

Every fact on those pages stands beside its definition. This file only lays them out.
"""

import ast
import inspect
import json
import re
from collections.abc import Iterable, Iterator
from itertools import pairwise
from pathlib import Path
from unittest.mock import Mock

import click
from msgspec.structs import fields
from prometheus_client import CollectorRegistry
from prometheus_client.metrics import MetricWrapperBase

from dstec.cli import main
from dstec.cli.extras import daemon_extras
from dstec.config import (
    DAY,
    HOUR,
    MINUTE,
    SECTIONS,
    SETTING_TYPES,
    AutoPeriod,
    Seconds,
    Settings,
    Size,
)
from dstec.daemon.extra import rules_with
from dstec.daemon.status.problems import Headline, Problem
from dstec.extras.derive import follow
from dstec.extras.derive.days import Folder
from dstec.extras.derive.orbits import Orbits
from dstec.extras.derive.stec import Recipe
from dstec.extras.serve.inventory import Inventory
from dstec.extras.serve.server import registry_of
from dstec.extras.serve.streaming import Limits, Streamer
from dstec.extras.tables.column_table import COLUMNS
from dstec.extras.tables.dataset.follower import DatasetFollower
from dstec.formats.arcs import verdict
from dstec.schema import asyncapi
from tests.support.metrics import daemon_registry

FOLDER = Path(__file__).parents[1] / "docs/reference"
# What is code in a plain text: `quoted`, a --flag, or a name with an underscore or a placeholder.
CODE = re.compile(r"(`[^`]*`)|(?<![\w-])(--[a-z][a-z-]*|[a-z][\w.]*_\w+|\{\w+\})")


def prose(text: str) -> str:
    """Help text as Markdown, with each paragraph on one line."""
    paragraphs = (" ".join(each.split()) for each in text.strip().split("\n\n"))
    return CODE.sub(lambda match: match[1] or f"`{match[2]}`", "\n\n".join(paragraphs))


def table(head: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    lines = [list(head), *([cell.replace("|", r"\|") for cell in row] for row in rows)]
    text = ["| " + " | ".join(line) + " |" for line in lines]
    return "\n".join([text[0], "|---" * len(lines[0]) + "|", *text[1:]])


def code(*names: str) -> str:
    return ", ".join(f"`{name}`" for name in names if name)


def attribute_docs(cls: type) -> dict[str, str]:
    """The docstring under each attribute of a class. Python keeps none of them."""
    docs = {}
    for statement, after in pairwise(ast.parse(inspect.getsource(cls)).body[0].body):
        if isinstance(statement, ast.Assign | ast.AnnAssign) and isinstance(after, ast.Expr):
            docs[re.match(r"\w+", ast.unparse(statement))[0]] = prose(after.value.value)
    return docs


def as_toml(value: object) -> str:
    """A default as it would be written in the config file. An empty one is left blank."""
    if isinstance(value, AutoPeriod) and not value:
        return '"auto"'
    if isinstance(value, Seconds):
        units = {"d": DAY, "h": HOUR, "m": MINUTE, "s": 1}
        unit = next(unit for unit, size in units.items() if value % size == 0)
        return f'"{value / units[unit]:g}{unit}"'
    if isinstance(value, Size) and value:
        return f'"{value / 10**9:g}GB"'
    return "" if value in ("", ()) else json.dumps(value)


def settings() -> Iterator[str]:
    yield "[Configuration](../configuration.md) says how to give a setting."
    for name, section in SECTIONS.items():
        docs = attribute_docs(section)
        yield f"## {name}"
        about = section.__doc__.removeprefix(f"[{name}]: ")
        yield about[0].upper() + about[1:]
        rows = (
            (code(f"{name}.{key.name}"), code(as_toml(key.default)), docs[key.name])
            for key in fields(section)
            if f"{name}.{key.name}" in SETTING_TYPES
        )
        yield table(("Setting", "Default", "Meaning"), rows)


def commands() -> Iterator[str]:
    yield "[Configuration](../configuration.md) has the forms of times, and the exit codes."
    summaries = (
        (f"[`{name}`](#{name})", prose(command.help).partition("\n")[0])
        for name, command in main.commands.items()
    )
    yield table(("Command", "Does"), summaries)
    for name, command in main.commands.items():
        context = click.Context(command)
        yield f"## {name}"
        yield f"    dstec {name} {' '.join(command.collect_usage_pieces(context))}"
        yield prose(f"{command.help}\n\n{command.epilog or ''}")
        options = filter(None, (each.get_help_record(context) for each in command.params))
        yield table(("Option", "Meaning"), ((code(flag), prose(text)) for flag, text in options))


def registries() -> dict[str, CollectorRegistry]:
    """The metrics of each command that has any."""
    served = registry_of(Inventory())
    Streamer(Limits(), served)
    unused = [Mock() for _ in inspect.signature(DatasetFollower).parameters]
    no_satellite, derived = Mock(satellites=[]), (Folder(Path(), "NRT"), Recipe(Orbits()))
    return {
        "run": daemon_registry(),
        "export --follow": DatasetFollower(*unused).registry,
        "serve": served,
        "derive --follow": follow.RinexFollower(
            Mock(), no_satellite, *derived, [], Settings()
        ).registry,
    }


def metrics() -> Iterator[str]:
    yield "Each of these commands serves `/metrics`, with the usual `process_` metrics too."
    for command, registry in registries().items():
        yield f"## dstec {command}"
        rows = []
        for collector in registry._collector_to_names:
            if isinstance(collector, MetricWrapperBase):
                (metric,) = collector.describe()
                name = metric.name + ("_total" if metric.type == "counter" else "")
                labels = code(*collector._labelnames)
                rows.append((code(name), metric.type, labels, prose(metric.documentation)))
        yield table(("Metric", "Type", "Labels", "Meaning"), rows)


def alerts() -> Iterator[str]:
    yield (
        "[Alerts](../alerts.md) says which of these notify, and what a feed's rhythm is. "
        "The thresholds are [settings](settings.md#alerts)."
    )
    for name, kind in rules_with(daemon_extras()).items():
        yield f"## {name}"
        yield prose(inspect.getdoc(kind.rule))
        yield f"**What to do:** {prose(kind.cure)}"


def status() -> Iterator[str]:
    yield "[Operate it](../guides/operate.md#is-all-well) says how to read `dstec status`."
    yield "## Headlines"
    yield inspect.getdoc(Headline)
    docs = attribute_docs(Headline)
    yield table(("Headline", "Meaning"), ((each.value, docs[each.name]) for each in Headline))
    yield "## Problems"
    yield "Each item of `problems`, in `dstec status --json` and `/api/status`, has these fields."
    rows = ((code(name), text) for name, text in attribute_docs(Problem).items())
    yield table(("Field", "Meaning"), rows)


def type_of(schema: dict) -> str:
    """A JSON Schema's type in a few words, with links to the objects in it."""
    if "$ref" in schema:
        name = schema["$ref"].rpartition("/")[2]
        return f"[{name}](#{name.lower()})"
    if "anyOf" in schema:
        return " or ".join(sorted(map(type_of, schema["anyOf"]), key="null".__eq__))
    if "items" in schema:
        return f"list of {type_of(schema['items'])}"
    if "additionalProperties" in schema:
        return f"map of {type_of(schema['additionalProperties'])}"
    if "x-time-scale" in schema:
        return f"time, {schema['x-time-scale']}"
    return code(*schema.get("enum", ())) or schema.get("format") or schema["type"]


def annotation(schema: dict, key: str) -> str:
    """What a schema says of a value, or else of the items in it."""
    return schema.get(key) or (annotation(schema["items"], key) if "items" in schema else "")


def messages() -> Iterator[str]:
    document = asyncapi()
    yield (
        "[The stream](../messages.md) says how these fit together. "
        "`dstec schema` prints them as JSON Schema or AsyncAPI."
    )
    channels = document["channels"]
    subjects = ((f"[{kind}](#{kind})", code(each["address"])) for kind, each in channels.items())
    yield table(("Type", "Subject"), subjects)
    parts = {
        name: each["description"]
        for channel in channels.values()
        for name, each in channel["parameters"].items()
    }
    yield table(("In a subject", "Is"), ((code(name), text) for name, text in parts.items()))
    for name, schema in document["components"]["schemas"].items():
        yield f"## {name}"
        yield prose(schema["description"])
        rows = (
            (code(key), type_of(it), annotation(it, "x-unit"), prose(annotation(it, "description")))
            for key, it in schema["properties"].items()
        )
        yield table(("Field", "Type", "Unit", "Meaning"), rows)


def columns() -> Iterator[str]:
    yield "[Tables](../tables.md) says how to get them."
    for kind, listed in COLUMNS.items():
        yield f"## {kind}"
        rows = ((code(it.name), it.form, it.unit or "", prose(it.description)) for it in listed)
        yield table(("Column", "Type", "Unit", "Meaning"), rows)


def version_rules() -> Iterator[str]:
    yield (
        "The first rule that fits a version gives its verdict. "
        "[Which version wins](../messages.md#which-version-wins) explains them, and their words."
    )
    found = re.findall(r'((?:    # .*\n)+)    Rule\("(.*?)"', inspect.getsource(verdict))
    comments = {name: prose(comment.replace("#", "")) for comment, name in found}
    rows = (
        (name, comments[name], "withheld" if given.withheld else given.kind)
        for name, _, given in verdict.RULES
    )
    yield table(("Rule", "The version", "Verdict"), rows)


def pages() -> dict[Path, str]:
    """The text of every generated page."""
    texts = {}
    for page in (settings, commands, metrics, alerts, status, messages, columns, version_rules):
        title = page.__name__.replace("_", " ").capitalize()
        head = [f"# {title}", "*Generated from the code by `make docs`. Do not edit this page.*"]
        path = FOLDER / f"{page.__name__.replace('_', '-')}.md"
        texts[path] = "\n\n".join([*head, *page()]) + "\n"
    return texts


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text)
