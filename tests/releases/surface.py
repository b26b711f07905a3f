"""The public names of this release. `python -m tests.releases.surface` prints them."""

import inspect

import msgspec

import dstec
from dstec.cli import main
from dstec.config import SETTING_TYPES
from dstec.daemon.status.report import SatelliteStatus, Status
from dstec.schema import asyncapi
from tests.support.metrics import daemon_registry


def surface():
    names = {f"python {name}" for name in dstec.__all__}
    methods = [each for name, each in vars(dstec.Fold).items() if name[0] != "_"]
    for function in (dstec.read, dstec.subscribe, *methods):
        names |= {
            f"python {function.__qualname__}({each})"
            for each in inspect.signature(function).parameters
        }
    for name, command in main.commands.items():
        names |= {f"command {name} {flag}" for option in command.params for flag in option.opts}
    document = asyncapi()
    names |= {f"subject {channel['address']}" for channel in document["channels"].values()}
    for name, schema in document["components"]["schemas"].items():
        names |= {f"field {name}.{field}" for field in schema["properties"]}
    for kind in (Status, SatelliteStatus):
        names |= {f"field {kind.__name__}.{each.name}" for each in msgspec.structs.fields(kind)}
    names |= {f"setting {name}" for name in SETTING_TYPES}
    metrics = (family.name for family in daemon_registry().collect())
    return names | {f"metric {name}" for name in metrics if name.startswith("dstec_")}


if __name__ == "__main__":
    print(*sorted(surface()), sep="\n")
