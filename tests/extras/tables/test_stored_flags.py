"""Arcs that an earlier release stored without `cut_off`."""

import asyncio

import numpy as np
from pandas.testing import assert_frame_equal

import dstec
from dstec.formats.parsing import checks
from tests.support.audit import stored
from tests.support.files import EXAMPLE_NAME, put, text_of
from tests.support.passes import pass_at


async def test_tables_flag_cut_off_rows_that_were_stored_without_it(
    broker, drop, once, monkeypatch
):
    put(drop, EXAMPLE_NAME, text_of([*pass_at(10)[:3], *pass_at(10, offset=1e6)[3:]]))
    with monkeypatch.context() as earlier:
        earlier.setattr(checks, "cut_off", lambda arc, *_: np.zeros(len(arc), bool))
        await once()
    assert not any("cut_off" in each["flags"] for each in await stored(broker.url, "record"))
    for kind in ("record", "arc"):
        table = await asyncio.to_thread(dstec.dataframe, broker.url, kind)
        assert table["flags"].str.contains("cut_off").any()
        assert_frame_equal(table, dstec.dataframe(drop, kind))
