"""Fixtures that run the product in the test's own process."""

import pytest

from dstec.cli.extras import once_extras
from dstec.config.loading import load_settings
from dstec.daemon import run


@pytest.fixture
def once(broker, drop):
    """As `dstec run --once`, but in this process, which is many times quicker."""

    async def run_once(**settings):
        flags = {name.replace("_", ".", 1): str(value) for name, value in settings.items()}
        flags |= {"nats.url": broker.url, "drop.path": str(drop), "drop.settle": "0.05s"}
        loaded = load_settings(flags=flags, environment={})
        await run.run_once(loaded, False, once_extras(loaded))

    return run_once
