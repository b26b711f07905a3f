"""One request to a notifier."""

import aiohttp
import msgspec
import structlog
from msgspec import Struct
from prometheus_client import Counter

from dstec.alerts.notify.notifiers import Notifier
from dstec.errors import describe
from dstec.sources.http.client import USER_AGENT, retry_after_s
from dstec.sources.http.proxy import ProxyError, proxy_for

log = structlog.get_logger()

POST_S = 10
_NEVER_ACCEPTED = (400, 413, 422)  # Sending it again would only hold up those behind it.


class Answer(Struct, frozen=True):
    settled: bool  # If not, it is worth another try.
    pause_s: float = 0.0  # How long the notifier has asked to be left alone.


async def post(notifier: Notifier, body: object, tries: Counter) -> Answer:
    """The address is a secret, so no error text is logged."""
    status, pause_s = None, 0.0
    try:
        async with (
            aiohttp.ClientSession() as session,
            session.post(
                notifier.url,
                data=msgspec.json.encode(body),
                headers={"Content-Type": "application/json", "User-Agent": USER_AGENT},
                timeout=aiohttp.ClientTimeout(total=POST_S),
                allow_redirects=False,
                proxy=proxy_for(notifier.url),
            ) as response,
        ):
            status, cause = response.status, f"HTTP {response.status}"
            pause_s = retry_after_s(response)
    except ProxyError as error:
        cause = describe(error)
    except (aiohttp.ClientError, OSError, ValueError) as error:
        cause = type(error).__name__
    accepted = status is not None and 200 <= status < 300
    tries.labels(notifier.name, "ok" if accepted else "failed").inc()
    if not accepted:
        log.error(
            "notifier_failed",
            notifier=notifier.name,
            host=notifier.url.host,
            cause=cause,
            will_retry=status not in _NEVER_ACCEPTED,
            **({"retry_after_s": pause_s} if pause_s else {}),
        )
    return Answer(accepted or status in _NEVER_ACCEPTED, pause_s)
