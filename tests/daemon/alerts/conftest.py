import pytest
from aiohttp import web

from tests.daemon.alerts.receivers import Receiver


@pytest.fixture
async def webhook():
    receiver = Receiver()
    runner = web.ServerRunner(web.Server(receiver.receive))
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    receiver.url = f"http://127.0.0.1:{runner.addresses[0][1]}/secret-path"
    yield receiver
    await runner.cleanup()
