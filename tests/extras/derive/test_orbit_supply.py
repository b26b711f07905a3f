import asyncio
import time
from datetime import timedelta

import pytest

from dstec.config import Period, RemoteSettings
from dstec.extras.derive.network import SATELLITES
from dstec.extras.derive.orbit_supply import OrbitSupply
from tests.extras.derive.made import DAY, elements_text, omm_text, write
from tests.extras.derive.servers import web_server
from tests.support.servers import unused_port


@pytest.fixture
def restarted(tmp_path, monkeypatch):
    """Start a supply so many hours into the test, and refresh it."""
    began = time.time()

    async def restarted(hours, *addresses):
        monkeypatch.setattr(time, "time", lambda: began + hours * 3600)
        supply = OrbitSupply(
            addresses, [SATELLITES["H2C"]], tmp_path, RemoteSettings(poll=Period(1))
        )
        await supply.refresh()
        return supply

    return restarted


async def test_elements_are_refreshed_after_two_hours_and_older_ones_are_kept(tmp_path, restarted):
    async with web_server(tmp_path) as (url, answers):
        for days, hours, asked in ((0, 0, 1), (1, 1.9, 1), (1, 2.1, 2)):
            write(tmp_path / "46469", omm_text(elements_text("H2C", DAY + timedelta(days))))
            supply = await restarted(hours, url + "/{catalogue}")
            assert len(answers) == asked
    assert (len(supply.orbits.elements[46469].sets), supply.failures) == (2, {})


@pytest.mark.parametrize("status", [204, 301, 403, 404, 500])
async def test_any_answer_but_200_ends_the_requests_for_two_hours(tmp_path, restarted, status):
    write(tmp_path / "e", elements_text("H2C", DAY))
    async with web_server(tmp_path) as (url, answers):
        addresses = f"{url}/status/{status}", f"{url}/e"
        for hours in (0, 1.9):
            (failure,) = (await restarted(hours, *addresses)).failures.values()
            assert (f"HTTP {status}" in failure, len(answers)) == (True, 1)
        assert (await restarted(2.1, *addresses)).orbits.elements
    assert [code for _, code in answers] == [status, 200, status]


async def test_elements_are_asked_for_again_soon_only_if_no_connection_was_made(restarted):
    port, requests = unused_port(), []
    address = f"http://127.0.0.1:{port}/e"

    async def hang_up(reader, writer):
        requests.append(await reader.readline())
        writer.close()

    async def asked_after(hours):
        await restarted(hours, address)
        return len(requests)

    assert "cannot be reached" in str((await restarted(0, address)).failures)
    async with await asyncio.start_server(hang_up, "127.0.0.1", port):
        assert 0 < await asked_after(0.01) == await asked_after(1.9) < await asked_after(2.1)
