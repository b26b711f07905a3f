import re
from datetime import UTC, datetime

import click
import pytest
from msgspec.structs import replace

import dstec
from dstec.cli.tail import HEADING, lines_of, tail
from dstec.formats.arcs.summary import Completion, summaries
from dstec.formats.ionosphere.sites import SiteTable
from dstec.formats.parsing.parser import parse
from dstec.messages import Alert, Retraction
from tests.support.command import dstec as run
from tests.support.command import json_lines
from tests.support.files import EXAMPLE, EXAMPLE_NAME, put

NOON = datetime(2025, 9, 22, 12, tzinfo=UTC)
NUMBER = re.compile(r"-?\d+(?:[-.,:]\d+)*")


def alert(summary, state="firing"):
    return Alert("data_gap", "H2C", state, "critical", NOON, None, summary, NOON, satellite="H2C")


@pytest.fixture
def records(tmp_path):
    return list(dstec.read(put(tmp_path, EXAMPLE_NAME, EXAMPLE)))


@pytest.fixture
def arc():
    content = parse(EXAMPLE_NAME, [EXAMPLE.encode()])
    return next(summaries(content.name, [Completion(content.arcs[0])], SiteTable()))


def test_an_ordinary_record_or_arc_is_one_line_of_80_columns(records, arc):
    widest = replace(records[1], dstec=-123.45, ipp_lat=-56.85, ipp_lon=-179.95)
    for message in (records[1], widest, replace(arc, flags=())):
        (line,) = lines_of(message, 80)
        assert len(line) <= 80
    assert f"irreg {arc.irregularity:.2f}" in line
    assert line.index("irreg") == HEADING.index("DETAIL")
    assert "irreg    -" in lines_of(replace(arc, irregularity=None), 80)[0]


@pytest.mark.parametrize("width", [50, 60, 79, 80])
def test_what_is_too_long_wraps_and_keeps_every_number_whole(records, arc, width):
    path = "/".join(["folder-1,046,391.63"] * 12)
    messages = [
        replace(records[0], dstec=-1_046_391.63, flags=("stec_jump", "dstec_mismatch")),
        replace(arc, site=replace(arc.site, name="観測所" * 20)),
        Retraction(arc.arc, 2, "NRT", "H2C", "L152", 345, None),
        alert(f"No data for 102 min, from 2025-09-22 19:14 UTC in {path}, 12,345 rows. " * 2),
    ]
    for message in messages:
        (whole,) = map(click.unstyle, lines_of(message, 10_000))
        lines = list(map(click.unstyle, lines_of(message, width)))
        assert all(len(line) <= width or len(line.split()) == 1 for line in lines)
        assert NUMBER.findall("\n".join(lines)) == NUMBER.findall(whole)
        assert "".join("".join(lines).split()) == "".join(whole.split())


def test_an_alert_stands_out_with_and_without_colour_and_its_text_stays_text():
    (firing,) = lines_of(alert("a\x1b[2Jb"), 80)
    (resolved,) = lines_of(alert("Over.", "resolved"), 80)
    assert firing == click.style(click.unstyle(firing), fg="red", bold=True)
    assert resolved == click.style(click.unstyle(resolved), fg="green", bold=False)
    assert re.search(r"ALERT .*FIRING data_gap: a\\x1b\[2Jb", firing)


def test_every_flags_help_is_a_sentence():
    assert [each.name for each in tail.params if not re.fullmatch(r"[A-Z].* .*\.", each.help)] == []


async def test_no_follow_ends_by_itself_and_expired_messages_are_one_line_and_exit_1(
    tmp_path, broker, bus, drop, once
):
    put(drop, EXAMPLE_NAME, EXAMPLE)
    await once()
    flags = ("tail", "--nats", broker.url, "--no-follow", "--type", "record")
    whole = await run(tmp_path, *flags)
    assert (whole.returncode, len(json_lines(whole.stdout)), whole.stderr) == (0, 37, "")
    await run(tmp_path, *flags, "--durable", "slow", "--count", 1)
    await bus.api("STREAM.PURGE.DSTEC", {"filter": "dstec.record.>"})
    rest = await run(tmp_path, *flags, "--durable", "slow")
    assert rest.returncode == 1
    assert re.fullmatch(r"dstec: .*expired.*\n", rest.stderr)
