import pytest

from tests.chaos.trial import trial


@pytest.mark.parametrize("nodes", [1, 3])
async def test_one_of_each_fault_loses_and_repeats_nothing(tmp_path, nodes):
    struck, messages, problems = await trial(tmp_path, seed=7, count=6, nodes=nodes)
    assert (len(struck), messages > 5000, problems) == (6, True, {})


async def test_the_suite_fails_without_the_fence(tmp_path):
    _, _, problems = await trial(tmp_path, seed=7, count=2, nodes=1, fenced=False)
    assert problems["record_repeated"]
