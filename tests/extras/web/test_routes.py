"""What the page fetches, without a browser."""

import asyncio
import json
import time
from datetime import UTC, datetime, timedelta

import msgspec

from dstec.config import DAY, Settings
from dstec.daemon.metrics import Metrics
from dstec.daemon.state import DaemonState
from dstec.extras.web.tracks import Tracks
from dstec.extras.web.view import span_of
from tests.support.files import OLD_DAY, hours, name_of, put
from tests.support.waiting import until


async def view(daemon, query=""):
    async def loaded():
        answer = json.loads((await daemon.get(f"/page/view?{query}"))[1])
        return not answer["changes"]["loading"] and answer

    return await until(loaded)


def drawn(*answers):
    """What a browser holds after these answers."""
    tracks = {track["arc"]: track for each in answers for track in each["changes"]["tracks"]}
    return {arc: track for arc, track in tracks.items() if "points" in track}


async def test_changes_from_any_replica_add_up_and_a_stuck_browser_holds_up_nothing(
    broker, drop, start
):
    flags = ("--drop", drop, "--nats", broker.url)
    first = await start(*flags).ready()
    _, stuck = await asyncio.open_connection("127.0.0.1", first.port)
    stuck.write(b"GET /static/land.json HTTP/1.1\r\nHost: x\r\n\r\n" * 300)
    put(drop, name_of(OLD_DAY), hours(2))

    async def with_tracks(daemon, query=""):
        answer = await view(daemon, query)
        return answer["changes"]["tracks"] and answer

    early = await until(lambda: with_tracks(first))
    after = f"after={early['changes']['position']}"
    put(drop, name_of(OLD_DAY), hours(3, without=[(0, 0.5)]))
    await until(lambda: len(first.events("file_taken")) == 2)
    second = await start(*flags).ready()
    whole = await view(second)
    for replica in (second, first):
        later = await until(lambda replica=replica: with_tracks(replica, after))
        assert drawn(early, later) == drawn(whole)
    assert drawn(later).keys() < drawn(whole).keys()
    assert drawn(early).keys() - drawn(whole).keys()
    assert drawn(await view(first, f"after={whole['changes']['position']}")) == {}
    stuck.close()

    for path in ("/static/..%2fserver.py", "/page/arc/1", "/page/arc/999999", "/maps/combined"):
        assert (await first.get(path))[0] == 404
    for query in (
        "view?after=-1",
        "view?until=1e12",
        "view?length_s=1e9",
        "site?lat=nan&lon=0",
    ):
        assert (await first.get(f"/page/{query}"))[0] == 400


async def test_a_site_has_its_last_days_and_arcs_that_expire_while_in_view_are_counted(
    broker, bus, drop, once
):
    days = [OLD_DAY - timedelta(back) for back in (5, 4, 0)]
    for day in days:
        put(drop, name_of(day), hours(3, day=day))
    await once()
    daemon, clock = DaemonState(Settings(), bus, Metrics()), [0.0]
    await daemon.alerts.run_once([])
    tracks = Tracks(daemon, lambda: clock[0])
    reading = asyncio.create_task(tracks.run())

    async def answer(ask, day, *arguments, days=1):
        async def loaded():
            end = datetime(day.year, day.month, day.day, tzinfo=UTC).timestamp() + DAY
            span = span_of(daemon.alerts.context.index.feeds, None, end, days * DAY, time.time())
            changes = json.loads(msgspec.json.encode(await ask(span, *arguments)))
            return not changes["loading"] and changes

        return await until(loaded)

    found = {day: (await answer(tracks.changes, day, 0))["tracks"] for day in days}
    assert all(f"_{day:%Y%j}_" in track["arc"] for day in days for track in found[day])
    sites = [{track.get("site") for track in found[day]} - {None} for day in days]
    name = min(set.intersection(*sites))
    passes = [track for day in days[1:] for track in found[day] if track.get("site") == name]
    at_site = await answer(tracks.at_site, OLD_DAY, passes[0]["lat"], passes[0]["lon"], days=5)
    assert at_site["tracks"] == passes

    for track in [*found[days[0]], *found[days[1]][:3]]:
        await bus.api("STREAM.MSG.DELETE.DSTEC", {"seq": track["sequence"], "no_erase": True})
    clock[0] += 301

    async def counted():
        expired = [(await answer(tracks.changes, day, 0))["expired"] for day in days]
        return expired == [len(found[days[0]]), 3, 0]

    await until(counted)
    reading.cancel()
