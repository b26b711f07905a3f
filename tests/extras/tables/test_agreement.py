import json
import math

import pytest

from dstec.extras.tables.compare import agreements
from dstec.extras.tables.days import Query
from dstec.extras.tables.scan import TableScan, open_source
from tests.support.command import dstec
from tests.support.files import OLD_DAY, name_of, packed, put, simulated, text_of, with_value
from tests.support.passes import DAY, pass_at


async def compared(folder, nrt, fin, day=DAY):
    for product, rows in (("NRT", nrt), ("FIN", fin)):
        put(folder, name_of(day, product=product), packed(text_of(rows)))
    async with open_source([str(folder)], None, print) as source:
        (result,) = await agreements(TableScan(source, Query()))
    return result


def shifted(row, tecu):
    stec, dstec = map(float, row.split("\t")[3:5])
    return with_value(with_value(row, 3, f"{stec + tecu:.2f}"), 4, f"{dstec + tecu:.2f}")


async def test_passes_match_by_site_whatever_their_prn_and_reference_epoch(tmp_path):
    fin = simulated().rows(3 * 3600)
    cut = simulated().rows(3 * 3600, without=[(each, each + 300) for each in range(0, 9000, 900)])
    references = [{row.rpartition("\t")[2] for row in rows} for rows in (cut, fin)]
    assert references[0] - references[1]
    result = await compared(tmp_path, [row.replace("\tL1", "\tL2") for row in cut], fin, OLD_DAY)
    assert result.matched_records / len(cut) > 0.99  # An arc of under three rows has no site.
    assert result.share == result.matched_records / len(fin)
    assert abs(result.bias) < 0.005 < result.rms + 0.005 < 0.015  # Only rounding is left.


async def test_bias_and_rms_are_of_nrt_minus_fin(tmp_path):
    nrt = [shifted(row, 0.1 * index) for index, row in enumerate(pass_at(10, offset=7))]
    result = await compared(tmp_path, [*nrt, *pass_at(30)], [*pass_at(10), *pass_at(20)])
    assert (result.share, result.matched_arcs, result.fin_arcs, result.count) == (0.5, 1, 2, 4)
    assert (result.bias, result.rms) == pytest.approx((0.25, math.sqrt(0.3 / 4)), abs=1e-4)


async def test_a_phase_reset_in_one_product_is_no_residual(tmp_path):
    rows = pass_at(10, rows=8)
    result = await compared(tmp_path, [*rows[:4], *(shifted(row, 1e6) for row in rows[4:])], rows)
    assert (result.share, result.count, result.rms) == (1, 3, 0)


async def test_the_command_prints_a_table_or_json_and_fails_with_nothing_to_compare(tmp_path, drop):
    put(drop, name_of(DAY, product="FIN"), text_of([*pass_at(10), *pass_at(20)]))
    alone = await dstec(tmp_path, "compare", drop, "--json")
    assert (alone.returncode, "nothing was compared" in alone.stderr) == (1, True)
    assert [(each["share"], each["rms"]) for each in json.loads(alone.stdout)] == [(0, None)]
    put(drop, name_of(DAY), text_of(pass_at(10)))
    both = await dstec(tmp_path, "compare", drop)
    row = ["H2C", "2025-09-22", "10", "50.0%", "1/2", "0.000", "0.000"]
    assert (both.returncode, both.stdout.splitlines()[1].split()) == (0, row)
