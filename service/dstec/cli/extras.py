"""Which extras run inside which command. Maps and the page are imported only if needed."""

from dstec.config import Settings
from dstec.daemon.extra import Extras
from dstec.extras.activity.engine import ActivityExtra


def stream_extras() -> Extras:
    """Those that every command needs which publishes files or evaluates alerts."""
    return [ActivityExtra]


def once_extras(settings: Settings) -> Extras:
    """Those of `dstec run --once`."""
    if not (settings.score.maps or settings.score.remote or settings.score.combine):
        return stream_extras()
    from dstec.extras.maps.live.service import MapsExtra

    return [MapsExtra, *stream_extras()]


def daemon_extras() -> Extras:
    """Those of the daemon. With no maps of its own, it shows the scores of other replicas."""
    from dstec.extras.maps.live.service import MapsExtra
    from dstec.extras.web.server import PageExtra

    return [MapsExtra, *stream_extras(), PageExtra]
