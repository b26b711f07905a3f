import asyncio

import pytest

from dstec.base.retry import Retry


def failing(times):
    errors = [OSError(number) for number in range(times)]

    async def request():
        if errors:
            raise errors.pop(0)
        return "answer"

    return request


async def test_waits_double_up_to_the_longest_and_start_afresh_after_a_success():
    waits, told = [], []

    async def sleep(seconds):
        waits.append(seconds)

    retry = Retry(1, 4, sleep=sleep)
    assert await retry.call(failing(4), OSError, told.append) == "answer"
    await retry.call(failing(1), OSError)
    assert all(top / 2 <= wait <= top for wait, top in zip(waits, [1, 2, 4, 4, 1], strict=True))
    assert len(told) == 4


async def test_it_gives_up_with_the_last_error_and_repeats_no_other_kind():
    with pytest.raises(OSError, match="2"):
        await Retry(0, 0, tries=3).call(failing(5), OSError)
    with pytest.raises(OSError, match="0"):
        await Retry(0, 0).call(failing(1), ValueError)


async def test_patience_is_timed_by_the_event_loop(monkeypatch):
    now = [0.0]

    async def sleep(seconds):
        now[0] += 40

    with monkeypatch.context() as patch:
        patch.setattr(asyncio.get_running_loop(), "time", lambda: now[0])
        with pytest.raises(OSError, match="3"):
            await Retry(1, 1, patience_s=100, sleep=sleep).call(failing(9), OSError)
