import pytest

from tests.chaos.campaign import FAULTS_A_TRIAL, plans_of
from tests.chaos.faults import BY_NAME, CAMPAIGN
from tests.chaos.rig import lacking
from tests.chaos.trial import trial
from tests.support.servers import absent


@pytest.mark.parametrize("layout", FAULTS_A_TRIAL)
async def test_one_of_each_fault_loses_and_repeats_nothing(tmp_path, layout):
    if need := lacking(layout):
        (pytest.skip if "root" in need else absent)(need)
    faults = [
        fault.__name__ for fault, layouts in CAMPAIGN.items() if next(iter(layouts)) == layout
    ]
    result = await trial(tmp_path, 7, layout, faults)
    assert (result.stuck, result.problems) == ((), {})
    assert ([name for name, _ in result.seconds], result.messages > 3000) == (faults, True)


async def test_the_suite_fails_without_the_fence(tmp_path):
    result = await trial(tmp_path, 7, "one broker", ["freeze_replica"] * 2, fenced=False)
    assert result.problems["record_repeated"]


def test_a_campaign_of_2000_has_50_of_each_fault():
    struck = [name for plan in plans_of(2000, seed=1) for name in plan.faults]
    assert (len(struck) >= 2000, min(map(struck.count, BY_NAME)) >= 50) == (True, True)
