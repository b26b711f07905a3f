import gzip
import random
import re

import pytest

from dstec.errors import FileRefusedError
from dstec.extras.tables.files import records_in
from dstec.formats.parsing.parser import parse
from tests.support.files import (
    EXAMPLE,
    EXAMPLE_NAME,
    HEAD,
    OLD_DAY,
    ROWS,
    hours,
    name_of,
    packed,
    shared,
    simulated,
    text_of,
    with_value,
)

COLUMN_LINE = HEAD[-1]


def content_of(data, name=EXAMPLE_NAME, **options):
    return parse(name, [data.encode() if isinstance(data, str) else data], **options)


CLEAN = records_in(content_of(EXAMPLE))


def by_cells(change):
    lines = ["\t".join(change(line.split("\t"), i)) for i, line in enumerate([COLUMN_LINE, *ROWS])]
    return text_of(lines, HEAD[:-1])


FORMS = {
    "gzip": packed(EXAMPLE),
    "gzip twice": packed(packed(EXAMPLE)),
    "members": b"".join(packed(EXAMPLE[i : i + 999]) for i in range(0, len(EXAMPLE), 999)),
    "members with a header each": packed(text_of(ROWS[:9])) + packed(text_of(ROWS[9:])),
    "padding after gzip": packed(EXAMPLE) + bytes(100),
    "spaces": EXAMPLE.replace("\t", "   "),
    "no-break spaces": EXAMPLE.replace("\t", "\xa0"),
    "commas": EXAMPLE.replace("\t", ","),
    "semicolons": EXAMPLE.replace("\t", ";"),
    "quoted cells": by_cells(lambda cells, _: [f'"{cell}"' for cell in cells]),
    "CRLF": EXAMPLE.replace("\n", "\r\n"),
    "CR": EXAMPLE.replace("\n", "\r"),
    "BOM": EXAMPLE.encode("utf-8-sig"),
    "UTF-16": EXAMPLE.encode("utf-16"),
    "UTF-16 with no mark": EXAMPLE.encode("utf-16-be"),
    "UTF-16 in gzip": packed(EXAMPLE.encode("utf-16")),
    "Latin-1 header": ("Site:Adélie\n" + EXAMPLE).encode("latin-1"),
    "blank lines": "\n" + EXAMPLE.replace("\n", "\n \t\n"),
    "no last newline": EXAMPLE.rstrip(),
    "no last newline in gzip": packed(EXAMPLE.rstrip()),
    "title": "DORIS dSTEC product of 2025/09/22 00:00\n\n" + EXAMPLE,
    "title of one word": "dSTEC\n" + EXAMPLE,
    "no header": text_of(ROWS, HEAD[4:]),
    "no delimiter": text_of(ROWS, [*HEAD[:4], COLUMN_LINE]),
    "rows alone": text_of(ROWS, []),
    "comments": text_of([*ROWS[:5], "# checked", *ROWS[5:]]),
    "columns in upper case": text_of(ROWS, [COLUMN_LINE.upper()]),
    "columns with loose units": text_of(ROWS, [COLUMN_LINE.replace("[", " [").replace("\t", " ")]),
    "columns wrapped": text_of(
        ROWS, ["*" + COLUMN_LINE.replace("\tSat_Azim_M", "\nSat_Azim_M") + "*"]
    ),
    "last column wrapped": text_of(ROWS, [COLUMN_LINE.replace("\tMax_Epoch", "\nMax_Epoch")]),
    "columns reversed": by_cells(lambda cells, _: cells[::-1]),
    "extra column first": by_cells(lambda cells, i: [f"n_{i}" if i else "Id", *cells]),
    "extra column with spaces": by_cells(
        lambda cells, i: [*cells[:3], ("", "a b")[i % 2] if i else "My note", *cells[3:]]
    ),
    "extra column last": by_cells(lambda cells, i: [*cells, "ok" * (i % 2) if i else "Note"]),
    "hyphens": EXAMPLE.replace("2025/09/22", "2025-09-22"),
    "ISO dates": EXAMPLE.replace("2025/09/22 ", "2025-09-22T"),
    "more decimals": re.sub(r"(\.\d\d)\t", r"\g<1>00\t", EXAMPLE),
    "rows reversed": text_of(ROWS[::-1]),
    "rows repeated": text_of(ROWS + ROWS[3:9]),
    "full-width and typeset symbols": EXAMPLE.replace("(", "\uff08")
    .replace(")", "\uff09")
    .replace("\t-", "\t\u2212"),
    "saved by pandas with its index": by_cells(lambda cells, i: [str(i or ""), *cells]).replace(
        "\t", ","
    ),
    "lower-case PRN": EXAMPLE.replace("L152", "l152"),
}


def test_the_cas_example_gives_its_documented_records():
    content = content_of(EXAMPLE)
    assert content.header["Satellite(series)"] == "HY-2C 2020-066A"
    assert (len(CLEAN), len(content.arcs)) == (37, 1)
    first = CLEAN[0]
    assert first.time_utc.isoformat() == "2025-09-22T00:16:24.860000+00:00"
    assert first.epoch_gpst.isoformat() == "2025-09-22T00:16:42.860000"
    assert (first.prn, first.sat_id, first.stec, first.ipp_lon) == (
        "L152",
        345,
        -1046391.63,
        124.59,
    )
    assert first.arc == "NRT_H2C_2025265_L152_345_20250922T001642.86"
    flagged = {f"{each.epoch_gpst:%T}": each.flags for each in CLEAN if each.flags}
    assert flagged == {"00:16:42": ("reference_mismatch",), "00:17:59": ("dstec_mismatch",)}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_records_whole_or_byte_by_byte(form):
    data = FORMS[form].encode() if isinstance(FORMS[form], str) else FORMS[form]
    for chunks in ([data], [data[i : i + 1] for i in range(len(data))]):
        content = parse(EXAMPLE_NAME, chunks)
        assert (content.unfinished, content.rejections.examples) == (None, [])
        assert records_in(content) == CLEAN


@pytest.mark.parametrize("seed", range(3))
def test_any_split_of_a_large_file_gives_the_same_records(seed):
    data = (hours(3), gzip.decompress(hours(3)))[seed % 2]
    cuts = [0, *sorted(random.Random(seed).sample(range(len(data)), 200)), len(data)]
    pieces = [data[cuts[i] : cuts[i + 1]] for i in range(len(cuts) - 1)]
    whole = records_in(content_of(data, name_of(OLD_DAY)))
    assert len(whole) == len(simulated().rows(3 * 3600))
    assert records_in(parse(name_of(OLD_DAY), pieces)) == whole


def test_unknown_header_keys_are_kept():
    assert content_of("Software version: 2.1\n" + EXAMPLE).header["Software version"] == "2.1"


def test_sixty_seconds_roll_over():
    (record,) = records_in(content_of(text_of([with_value(ROWS[1], 0, "2025/09/22 00:16:60.00")])))
    assert f"{record.epoch_gpst:%T}" == "00:17:00"


def test_longitudes_over_180_are_the_same_as_negative_ones():
    west, east = (EXAMPLE.replace("\t124.50", f"\t{value}") for value in ("-124.53", "235.47"))
    east, west = east.replace("124.78", "359.99"), west.replace("124.78", "-0.01")
    assert records_in(content_of(east)) == records_in(content_of(west))


@pytest.mark.parametrize(
    ("column", "value", "reason", "named"),
    [
        (3, "NaN", "not_a_number", "STEC"),
        (4, "inf", "not_a_number", "dSTEC"),
        (3, "1e999", "not_a_number", "STEC"),
        (4, "********", "not_a_number", "dSTEC"),
        (4, "1_0", "not_a_number", "dSTEC"),
        (4, "-1,26", "not_a_number", "comma"),
        (4, "", "missing_value", "dSTEC"),
        (7, "95.00", "out_of_range", "Ipp_Lat"),
        (5, "91", "out_of_range", "Sat_Ele"),
        (11, "-95", "out_of_range", "Ipp_Lat_M"),
        (1, "L1.>", "bad_beacon", "PRN"),
        (2, "x", "bad_beacon", "SAT_ID"),
        (0, "2025/02/30 00:16:59.86", "bad_epoch", "Date"),
        (0, "2025/09/22 00:16:61.00", "bad_epoch", "Date"),
        (0, "09/10/2025 00:16:59.86", "bad_epoch", "ambiguous"),
        (0, "2052/09/22 00:16:59.86", "outside_day", "2025-09-22"),
        (13, "2025/09/22 00:16:42.86\t7", "column_count", "17 values"),
    ],
)
def test_a_bad_row_is_rejected_alone_with_line_and_cause(column, value, reason, named):
    content = content_of(text_of([*ROWS[:3], with_value(ROWS[3], column, value), *ROWS[4:]]))
    (rejection,) = content.rejections.examples
    assert (rejection.line, rejection.reason) == (10, reason)
    assert named in rejection.cause
    assert records_in(content) == CLEAN[:3] + CLEAN[4:]


def test_a_bad_first_row_is_rejected_and_not_taken_for_the_header():
    content = content_of(text_of(["***** *****", *ROWS]))
    assert [each.line for each in content.rejections.examples] == [7]


def test_all_rejections_are_counted_and_few_are_kept():
    content = content_of(text_of([*ROWS, *["rubbish 1 2"] * 500]))
    assert (content.rejections.counts, len(content.rejections.examples)) == (
        {"column_count": 500},
        10,
    )


def test_of_two_rows_with_one_epoch_the_first_stands():
    content = content_of(text_of([*ROWS, with_value(ROWS[2], 6, "1.00"), ROWS[2]]))
    assert records_in(content) == CLEAN
    assert (content.duplicates, content.rejections.counts) == (1, {"conflicting_duplicate": 1})


def many(count, change):
    return packed(text_of([change(index) for index in range(count)]))


REFUSALS = {
    "it is empty": lambda: b"",
    "an HTML page": lambda: "<!DOCTYPE html>\n<html><body>404</body></html>",
    "HTML": lambda: "<html>" + "x" * 9000,
    "an IONEX": lambda: packed(f"{'1.0':>8}{'IONEX VERSION / TYPE':>72}\n"),
    "ZIP": lambda: b"PK\x03\x04....",
    "binary data": lambda: bytes(range(256)),
    "no column line and no rows": lambda: "Dear colleague,\n",
    "CRC": lambda: packed(EXAMPLE)[:-8] + bytes(8),
    "other data follows": lambda: packed(EXAMPLE) + b"trailing",
    "line 6: the column line lacks Ipp_Lat": lambda: by_cells(lambda c, _: c[:7] + c[8:]),
    "names STEC twice": lambda: by_cells(lambda cells, _: [*cells, cells[3]]),
    "STEC is '-1046391.63 TECU'": lambda: re.sub(r"(-104\S+)", r"\1 TECU", EXAMPLE),
    "a comma within a number": lambda: EXAMPLE.replace("\t", ",").replace("-1046", "-1,046,"),
    "not in GPS time": lambda: EXAMPLE.replace("(GPST)", "(UTC)"),
    "second column line differs": lambda: EXAMPLE + by_cells(lambda cells, _: cells[::-1]),
    "line 7: Date is '22/09/2025'": lambda: EXAMPLE.replace("2025/09/22", "22/09/2025"),
    "the file's name gives the day": lambda: EXAMPLE.replace("2025/09/22", "2025/10/22"),
    "line 44: the line is longer than 4 KiB": lambda: EXAMPLE + "1" * 5000 + "\n",
    "longer than 4 KiB": lambda: packed(EXAMPLE) + packed(b"1" * 2**20) * 500,
    "more than 256 MiB": lambda: packed(EXAMPLE) + packed(b"\n" * 2**22) * 65,
    "more than 5,000 rows": lambda: many(
        5001, lambda i: with_value(ROWS[0], 0, f"2025/09/22 01:{i // 100:02d}:00.{i % 100:02d}")
    ),
    "more than 10,000 arcs": lambda: many(10_001, lambda i: with_value(ROWS[0], 2, str(i))),
    "more than 100,000 of its rows": lambda: packed(EXAMPLE + "1\n" * 200_000),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_a_file_that_cannot_be_used_is_called_what_it_is(cause):
    with pytest.raises(FileRefusedError, match=re.escape(cause)) as refusal:
        content_of(REFUSALS[cause]())
    assert str(refusal.value).startswith(EXAMPLE_NAME)


@pytest.mark.parametrize(
    "data",
    [pytest.param(EXAMPLE.encode(), marks=pytest.mark.slow), packed(EXAMPLE)],
    ids=["plain", "gzip"],
)
def test_a_file_cut_at_any_byte_gives_only_true_rows(data):
    for cut in range(1, len(data), 1 + len(data) // 1500):
        content = content_of(data[:cut], settled=False)
        assert content.unfinished
        assert not content.rejections.counts
        assert records_in(content) == CLEAN[: content.records]


@pytest.mark.parametrize("pack", [str, packed])
def test_a_last_line_cut_inside_its_last_value_is_not_believed(pack):
    content = content_of(pack(EXAMPLE[:-2]))
    assert (content.records, content.unfinished) == (36, "its last line is cut short")


@pytest.mark.parametrize(
    ("pattern", "records", "arcs", "flags"),
    [
        ("real/*CS2*", 1197, 14, {"stec_jump": 7, "cut_off": 93, "inner_gap": 4}),
        ("simulated/day/*JA3*", 44_889, 293, {}),
        ("simulated/day/*S3A*", 25_997, 262, {}),
        ("simulated/day/*H2C*", 30_370, 259, {}),
    ],
)
def test_the_samples_have_their_known_counts(pattern, records, arcs, flags):
    (path,) = shared(pattern)
    content = content_of(path.read_bytes(), path.name)
    assert (content.records, len(content.arcs), content.flag_counts()) == (records, arcs, flags)
