"""All that follows from a file, as plain data. Release 1.0.0 can run this as a script."""

import json
import sys
from pathlib import Path

import msgspec

from dstec.errors import FileRefusedError

try:
    from dstec.formats.arcs.summary import Completion, summaries
    from dstec.formats.ionosphere.sites import SiteTable
    from dstec.formats.parsing.arc import records_of
    from dstec.formats.parsing.parser import parse
except ModuleNotFoundError:  # Where that release has them.
    from dstec.arcs.summary import Completion, summaries
    from dstec.ionosphere.sites import SiteTable
    from dstec.product.parser import parse
    from dstec.product.records import records_of

SITES = SiteTable()


def outcome_of(content):
    arcs = summaries(content.name, [Completion(arc) for arc in content.arcs], SITES)
    found = {
        "digests": {
            arc.label: [arc.digest(count) for count in (1, (arc.count + 1) // 2, arc.count)]
            for arc in content.arcs
        },
        "records": [records_of(content.name, arc, range(arc.count)) for arc in content.arcs],
        "arcs": list(arcs),
        "rejections": [content.rejections.counts, content.rejections.examples],
        "file": [content.header, content.duplicates, content.in_time_order, content.unfinished],
    }
    return msgspec.json.decode(msgspec.json.encode(found))


def outcome_of_bytes(name, data):
    try:
        return outcome_of(parse(name, [data]))
    except FileRefusedError as error:
        return str(error)


if __name__ == "__main__":
    paths = map(Path, sys.argv[1:])
    print(json.dumps([outcome_of_bytes(path.name, path.read_bytes()) for path in paths]))
