import pytest

from tests.deploy.control_plane import ControlPlane
from tests.deploy.pods import Pods


@pytest.fixture
def plane(tmp_path):
    with ControlPlane(tmp_path / "plane") as running:
        yield running


@pytest.fixture
async def pods(plane, archive):
    async with Pods(plane, archive.url) as running:
        yield running
