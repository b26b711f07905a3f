"""`dstec schema`."""

import click

from dstec.cli.common import print_json


@click.command()
@click.option(
    "--format",
    "form",
    type=click.Choice(["json-schema", "asyncapi"]),
    default="json-schema",
    help="The kind of document to print. The default is json-schema.",
)
def schema(form: str) -> None:
    """Print the messages' JSON Schema or AsyncAPI 3 document."""
    from dstec.schema import asyncapi, json_schema

    print_json(asyncapi() if form == "asyncapi" else json_schema())
