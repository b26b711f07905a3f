import gzip
import os
import random
import re
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest

from dstec.extras.derive.network import prns_of
from dstec.extras.simulator.raw import SimulatedRinex, sp3_text
from dstec.formats.ionosphere.sites import BEACONS
from dstec.formats.parsing.arc import values_of
from tests.extras.derive.made import (
    ADELIE_M,
    DAY,
    arcs_in,
    assert_same_arcs,
    contents,
    derive,
    elements_text,
    files,
    omm_text,
    raw,
    renamed,
    sinex,
    true_arcs,
    truth,
    write,
)
from tests.support.command import environment
from tests.support.files import ROOT

NEXT = DAY + timedelta(1)


@pytest.fixture
def run(tmp_path):
    """Derive some texts into tmp_path/out, by default with the true elements."""

    def run(*texts, orbits=None, flags=(), out="out", expect=0):
        paths = [write(tmp_path / f"in{index}", text) for index, text in enumerate(texts)]
        orbits = orbits or [elements_text("H2C", DAY)]
        orbits = [write(tmp_path / f"orbit{index}", text) for index, text in enumerate(orbits)]
        done = derive(*paths, "--orbit", *orbits, "-o", tmp_path / out, *flags)
        assert done.exit_code == expect, done.output
        return done.output

    return run


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def row_count(folder):
    return sum(content.records for content in contents(folder))


def test_the_guides_first_commands_work(tmp_path):
    commands = re.search(r"```sh\n(.*?)```", (ROOT / "docs/guides/derive.md").read_text(), re.S)[1]
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    done = subprocess.run(
        ["sh", "-ec", commands + "dstec export --type arc"],
        cwd=tmp_path,
        env=environment(tmp_path) | {"PATH": path},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "flags: none" in done.stdout
    assert "DRV" in done.stdout.splitlines()[-1].split(",")


def test_a_day_gives_the_truth_with_no_flag_and_says_how_it_was_made(run, out):
    run(raw().text())
    (content,) = contents(out)
    assert (out / "2024/349/DRV0OPSNRT_20243490000_DRs_H2C_ION.DSTEC.gz").exists()
    assert_same_arcs(content.arcs, true_arcs(truth()))
    assert not content.flag_counts()
    assert not content.rejections.counts
    assert content.simulated
    assert (content.header["Orbit"], content.header["Cut-off"]) == ("two-line elements", "10 deg")


@pytest.mark.parametrize(("decimals", "other_id"), [(6, "L01"), (7, "L02")])
def test_several_satellites_each_find_their_orbit(run, out, decimals, other_id):
    orbits = [
        sp3_text(truth("JA3").track, DAY, name=other_id, decimals=decimals),
        sp3_text(truth("H2C").track, DAY, name="L02", decimals=decimals),
        elements_text("H2C", DAY, ahead_deg=90),
    ]
    run(raw().text(0, 3000), raw("JA3").text(0, 3000), orbits=orbits)
    for content in contents(out):
        assert_same_arcs(content.arcs, true_arcs(truth(content.name.satellite), 3000))
        assert content.header["Orbit"] == "SP3"
    assert len(files(out)) == 2


def test_the_nearest_of_many_elements_is_used(run, out):
    sets = [elements_text("H2C", DAY + timedelta(days)) for days in (-3, 0, 2)]
    run(raw().text(0, 3000), orbits=["".join([elements_text("JA3", DAY), *sets])])
    assert_same_arcs(arcs_in(out), true_arcs(truth(), 3000))


def test_files_in_any_order_and_in_any_runs_give_the_same_bytes(run, tmp_path):
    lines = raw().text(0, 6000).splitlines()
    chance = random.Random(1)
    for index, line in enumerate(lines):
        if re.match(r"D\d\d +-?\d+\.", line) and chance.random() < 0.1:
            lines[index] = line[:18] + "1" + line[19:]
    heads = [index for index, line in enumerate(lines) if line.startswith(">")] + [len(lines)]
    parts = [
        "\n".join([*lines[: heads[0]], *lines[heads[first] : heads[last]], ""])
        for first, last in ((0, 201), (201, 450), (400, 700), (700, 703), (703, -1))
    ]
    run("\n".join([*lines, ""]), out="whole")
    run(*parts[::-1], out="together")
    for index in (4, 1, 3, 0, 2, 1):
        run(parts[index], out="apart")
    assert files(tmp_path / "whole") == files(tmp_path / "together") == files(tmp_path / "apart")


def test_a_pass_over_midnight_is_one_arc_in_the_day_that_it_begins(run, tmp_path, out):
    evening, morning = raw().text(84_000), raw(day=NEXT).text(0, 3000)
    seconds = np.arange(86_400 - 57.14, 86_460, 10)
    code = list(BEACONS)[int(max(truth().passes, key=lambda it: it.seconds[-1]).prn[1:]) - 101]
    one = SimulatedRinex("H2C", DAY, [(code, seconds, seconds / 100)], truth().track)
    run(one.text(86_400, 90_000), flags=["--cut-off", "0"], out="one")
    run(one.text(), flags=["--cut-off", "0"], out="one")
    (content,) = contents(tmp_path / "one")
    assert (content.name.day, [arc.count for arc in content.arcs]) == (DAY, [len(seconds)])
    run(evening, morning)
    run(morning, out="apart")
    run(evening, out="apart")
    assert files(out) == files(tmp_path / "apart")
    assert len(files(out)) == 2


def test_fewer_files_leave_a_day_as_it_is(run, out):
    run(raw().text(0, 3000), raw().text(3000, 6000))
    before = files(out)
    assert "already current" in run(raw().text(0, 3000))
    assert files(out) == before


def test_a_day_shrinks_only_by_force_and_says_so(run, out):
    text = raw().text(0, 3000)
    run(text)
    before = row_count(out)
    assert "--force drops them" in run(text, flags=["--cut-off", "30"])
    assert (row_count(out), contents(out)[0].header["Cut-off"]) == (before, "10 deg, 30 deg")
    said = run(text, flags=["--cut-off", "30", "--force"])
    assert f"dropped {before - row_count(out):,} rows" in said
    assert values_of(arcs_in(out))[:, 3].min() >= 30


def test_a_damaged_day_is_not_written_over(run, out):
    run(raw().text(0, 3000))
    (path,) = out.glob("*/*/*")
    path.write_bytes(damaged := path.read_bytes()[:-200])
    assert "remove it" in run(raw().text(3000, 6000), expect=1)
    assert path.read_bytes() == damaged


def test_real_and_simulated_rows_never_share_a_day(run, out):
    unmarked = raw().text(0, 3000).replace("Simulated", "Made     ")
    run(unmarked, orbits=[elements_text("H2C", DAY).replace("SIMULATED", "")])
    assert not contents(out)[0].simulated
    assert "never mix" in run(unmarked, expect=1)


def test_a_beacon_with_no_position_is_named_and_both_cures_work(run, tmp_path, out):
    text = renamed(raw().text(30_000, 50_000), "ADHC", "NEWC")
    rows = text.count(f"\n{re.search('(D..)  NEWC', text)[1]} ") - 1
    assert re.search(f"warning: {rows:,} rows left out: .*NEWC.*--sinex", run(text))
    assert f"{rows:,} of skipped beacons" in run(text, flags=["--skip-beacon", "newc"])
    wrong = write(tmp_path / "wrong.snx", sinex("NEWC", ADELIE_M[1], ADELIE_M[0], ADELIE_M[2]))
    assert "Doppler of NEWC" in run(text, flags=["--sinex", wrong], expect=1)
    without = row_count(out)
    run(text, flags=["--sinex", write(tmp_path / "right.snx", sinex("NEWC", *ADELIE_M))])
    assert rows - 3 <= row_count(out) - without <= rows
    assert "line 8" in run(text, flags=["--sinex", write(wrong, sinex("NEWC", 1, 2, 3))], expect=1)


@pytest.mark.parametrize(
    ("name", "domes", "is_found"),
    [
        ("DUMONT D'URVILLE", "91501S009", True),
        ("TERRE ADELIE", "99901S001", True),
        ("KNOWN TO SINEX", "99902S002", True),
        ("TEST-BENCH", "91501S009", False),
        ("TOULOUSE", "10003S009", False),  # The Doppler shows that it is not there.
    ],
)
def test_a_renewed_beacon_is_found_by_its_site(run, tmp_path, out, name, domes, is_found):
    start = next(each.seconds[0] for each in truth().passes if each.prn == "L102")
    text = raw().text(start - 300, start + 600)
    earlier = write(tmp_path / "s.snx", sinex("OLDC", *ADELIE_M, "99902S001"))
    run(text, out="known")
    said = run(renamed(text, "ADHC", "ADIC", name, domes), flags=["--sinex", earlier])
    assert ("ADIC, " in said and "has no position" in said) != is_found
    assert (row_count(out) == row_count(tmp_path / "known")) == is_found
    assert ("beacon of the site" in contents(out)[0].header["Positions"]) == is_found


@pytest.mark.parametrize("kind", ["sp3", "omm"])
def test_an_unknown_satellite_is_derived_if_its_orbit_is_given(tmp_path, out, kind):
    text = raw().text(0, 1500).replace("HY-2C", "NEW-1").replace("2020-066A", "2030-001A")
    omm = omm_text(elements_text("H2C", DAY), OBJECT_ID="2030-001A", NORAD_CAT_ID=100_690)
    orbit = write(tmp_path / "orbit", omm if kind == "omm" else sp3_text(truth().track, DAY))
    done = derive(write(tmp_path / "ne1rx24349.001", text), "--orbit", orbit, "-o", out)
    assert done.exit_code == 0, done.output
    (content,) = contents(out)
    assert (content.name.satellite, content.header["Satellite(series)"][:5]) == ("NE1", "NEW-1")
    assert len(content.arcs) == len(true_arcs(truth(), 1500))


@pytest.mark.parametrize(
    "spelt",
    [
        lambda sp3: sp3.removesuffix("EOF\n"),
        lambda sp3: sp3.replace("14  1  0  0.0", "14  0 60  0.0"),
        lambda sp3: sp3.replace("14  0  0  0.0", "13 23 60  0.0"),
        lambda sp3: omm_text(elements_text("H2C", DAY), EPOCH=f"{DAY}T00:00:00") * 2,
    ],
)
def test_orbits_are_read_as_their_writers_spell_them(run, out, spelt):
    sp3 = sp3_text(truth().track, DAY)
    assert spelt(sp3) != sp3
    run(raw().text(0, 3700), orbits=[spelt(sp3)])
    assert_same_arcs(arcs_in(out), true_arcs(truth(), 3700))


@pytest.mark.parametrize(
    "fault",
    [
        lambda index, l1, l2: (l1 - index % 2 * 2**22, l2 - index % 2 * 2**22),
        lambda index, l1, l2: (l1, l2 + index % 3 * 500),
        lambda index, l1, l2: (l1 + index % 2 * 543e4, l2 + index % 2 * 107e4),
        lambda index, l1, l2: (1234.5, 678.9),
    ],
    ids=["two counters", "one frequency", "both alike", "frozen"],
)
def test_a_receivers_fault_costs_only_its_rows_and_is_named(run, out, fault):
    longest = max(truth().passes, key=lambda it: len(it.seconds))
    code, count = list(BEACONS)[int(longest.prn[1:]) - 101], len(longest.seconds)
    only = [(code, np.array(longest.seconds), longest.values[:, 0])]
    lines = SimulatedRinex("H2C", DAY, only, truth().track).text().split("\n")
    records = [at for at, line in enumerate(lines) if re.match(r"D01 +-?\d", line)]
    for index, at in enumerate(records[20:-20]):
        line = lines[at]
        l1, l2 = fault(index + 1, float(line[3:17]), float(line[19:33]))
        lines[at] = f"D01{l1:14.3f} 0{l2:14.3f}{line[33:]}"
    said = run("\n".join(lines), flags=["--cut-off", "0"])
    assert re.search(f"warning: .*{code}.*fault of the receiver", said)
    assert 40 <= row_count(out) <= 42 < count
    assert not contents(out)[0].flag_counts()


def test_one_pass_that_drifts_costs_its_bad_rows_and_does_not_condemn_the_orbit(run, tmp_path, out):
    passes = [
        (list(BEACONS)[int(it.prn[1:]) - 101], np.array(it.seconds), it.values[:, 0])
        for it in sorted(truth().passes, key=lambda it: len(it.seconds))[-3:]
    ]
    lines = SimulatedRinex("H2C", DAY, passes, truth().track).text().split("\n")
    run("\n".join(lines), out="sound")
    bad = [at for at, line in enumerate(lines) if re.match(r"D01 +-?\d", line)][10:]
    for step, at in enumerate(bad, 1):  # Both paths grow by 8 km a step.
        l1, l2 = float(lines[at][3:17]) + step * 54_300, float(lines[at][19:33]) + step * 10_700
        lines[at] = f"D01{l1:14.3f} 0{l2:14.3f}{lines[at][33:]}"
    assert re.search(f"warning: {len(bad)} rows .*of the receiver", run("\n".join(lines)))
    assert row_count(out) == row_count(tmp_path / "sound") - len(bad)


def test_the_simulator_gives_its_help_and_writes_nothing(tmp_path):
    command = [sys.executable, "-m", "dstec.simulator.raw", "--help"]
    said = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    assert (said.startswith("Usage"), list(tmp_path.iterdir())) == (True, [])


def test_a_prn_depends_on_the_code_alone_unless_two_collide():
    assert prns_of(["SVBC", "OWFC", "NEWC"], {}) == {"OWFC": "L101", "SVBC": "L174"} | prns_of(
        ["NEWC"], {}
    )
    many = [f"X{number:03d}" for number in range(200)]
    assert len(set(prns_of([*many, *BEACONS], {}).values())) == len(many) + len(BEACONS)


@pytest.mark.parametrize(
    ("orbit", "cause"),
    [
        (lambda: elements_text("JA3", DAY), "the elements are those of JASON-3, so give"),
        (lambda: sp3_text(truth().track, DAY + timedelta(2)), "no orbit of HY-2C covers"),
        (lambda: sp3_text(truth("JA3").track, DAY), "misses the measured Doppler"),
        (lambda: elements_text("H2C", DAY, ahead_deg=2), "misses the measured Doppler"),
        (lambda: elements_text("H2C", DAY).replace("66.0", "67.0"), "line 3: its checksum"),
        (lambda: elements_text("H2C", DAY).replace("066A  ", "066A\0 "), "line 2: its checksum"),
        (lambda: omm_text(elements_text("H2C", DAY), OBJECT_ID="2020-066A€€"), "not ASCII"),
        (lambda: elements_text("H2C", DAY)[:-30], "line 3: line 2 of a set"),
        (lambda: sp3_text(truth().track, DAY)[:-300], "no EOF"),
        (lambda: sp3_text(truth().track, DAY)[:-65], "no EOF"),
        (lambda: sp3_text(truth().track, DAY)[:-25], "no epoch or position"),
        (lambda: omm_text(elements_text("H2C", DAY), BSTAR="x"), "line 2: this is no set"),
        (lambda: omm_text(elements_text("H2C", DAY))[:-30], "line 2: this is no set"),
        (lambda: omm_text(elements_text("H2C", DAY)).replace("BSTAR", "B"), "no column 'BSTAR'"),
        (lambda: sp3_text(truth().track, DAY).replace("PL99 ", "PL99x", 1), "line 6: "),
    ],
)
def test_an_orbit_that_is_wrong_or_damaged_is_refused(run, out, orbit, cause):
    assert cause in run(raw().text(0, 3000), orbits=[orbit()], expect=1)
    assert not files(out)


def test_rows_beyond_the_orbit_are_counted_and_elements_fill_in(run, out):
    sp3, text = sp3_text(truth().track, DAY - timedelta(1)), raw().text(0, 6000)
    assert "rows left out: " in run(text, orbits=[sp3], expect=1)
    assert_same_arcs(arcs_in(out), true_arcs(truth(), 3600 - 19))
    run(text, orbits=[sp3, elements_text("H2C", DAY)])
    assert_same_arcs(arcs_in(out), true_arcs(truth(), 6000))


@pytest.mark.parametrize(("days", "warned"), [(6, False), (8, True)])
def test_elements_over_a_week_old_get_a_warning(run, days, warned):
    day, seconds = DAY + timedelta(days), np.arange(2.86, 100, 10)
    text = SimulatedRinex("H2C", day, [("ADHC", seconds, seconds)], truth().track).text()
    assert ("over a week old" in run(text, expect=1)) == warned


def test_a_bad_file_fails_the_run_and_the_others_are_written(run, out):
    said = run(gzip.compress(raw().text(0, 3000).encode())[:-99], "junk", expect=1)
    assert re.search(r"in0: line \d+: .*cut short", said)
    assert "in1: line 1: it is not a DORIS RINEX" in said
    assert row_count(out) > 0


def test_one_folder_may_hold_rinex_and_orbits_and_flags_may_come_first(tmp_path, out):
    rinex = write(tmp_path / "in/a/h2crx24349.001", raw().text(0, 3000))
    orbit = write(tmp_path / "in/h2c.tle", elements_text("H2C", DAY))
    done = derive("-o", out, "--orbit", orbit, rinex.parents[1], "--product", "FIN")
    assert (done.exit_code, "passed over" in done.output) == (0, True)
    assert contents(out)[0].name.product == "FIN"
    assert derive(orbit.parent, "--orbit", orbit.parent, "-o", out).exit_code == 0


@pytest.mark.parametrize(
    "flags",
    [
        "f",
        "--orbit o",
        "f --orbit o --follow",
        "f --orbit o --cut-off nan",
        "f --orbit http://127.0.0.1/elements",
        "--remote r --orbit o --from 2024-12-14",
        "--remote r --orbit o --from 2024-12-14 --to 2024-12-13",
        "--remote r --orbit o --follow --product FIN",
        "--remote r --orbit o --follow --satellite ../",
    ],
)
def test_flags_that_do_not_fit_are_a_usage_error(out, flags):
    done = derive(*flags.split(), "-o", out)
    assert (done.exit_code, "Usage" in done.output, out.exists()) == (2, True, False)
