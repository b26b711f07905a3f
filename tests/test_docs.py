"""The manual's examples run, its reference is current, and its links lead somewhere.

A block marked `sh` or `python` is run. One marked `text` needs an outside host or never ends.
"""

import asyncio
import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from msgspec.structs import replace

import dstec as package
from dstec.cli import main
from dstec.cli.extras import daemon_extras
from dstec.config import KINDS, SECTIONS, SETTING_TYPES, Settings
from dstec.config.loading import load_settings
from dstec.daemon.extra import rules_with
from dstec.formats.ionosphere.sites import parse_sites
from dstec.formats.parsing.names import SATELLITE_NAMES
from dstec.version import __version__
from tests.support.audit import of_type, stored
from tests.support.command import dstec, environment
from tests.support.files import EXAMPLE, EXAMPLE_NAME, ROOT, put
from tests.support.release import RELEASES
from tests.support.waiting import until
from tools import reference

PATHS = {"README": ROOT / "README.md"} | {
    str(path.relative_to(ROOT / "docs").with_suffix("")): path for path in ROOT.glob("docs/**/*.md")
}
PAGES = {name: path.read_text() for name, path in PATHS.items()}
# The examples of these pages need no daemon, and have tests of their own.
RUN_APART = ("README", "guides/run", "guides/study", "guides/derive", "serve")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page], re.S)


async def test_make_run_publishes_the_example_and_the_manuals_examples_work_on_it(tmp_path):
    for name in ("Makefile", "config.toml"):
        shutil.copy(ROOT / name, tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    command = ["make", "run", "ARGS=", "-o", ".venv/has-base", f"BIN={Path(sys.executable).parent}"]
    variables = environment(tmp_path, http_listen="127.0.0.1:0") | {"MAKEFLAGS": ""}
    with (tmp_path / "out").open("w") as output:
        make = subprocess.Popen(
            command,
            cwd=tmp_path,
            env=variables,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    try:
        await until(lambda: "file_taken" in (tmp_path / "out").read_text())
        messages = await stored(re.search(r"NATS +(\S+)", (tmp_path / "out").read_text())[1])
        assert (len(of_type(messages, "record")), len(of_type(messages, "arc"))) == (37, 1)
        assert json.loads(blocks("messages", "json")[0]) == messages[0]
        lines = [
            line
            for page in sorted(PAGES.keys() - RUN_APART)
            for block in blocks(page, "sh")
            for line in block.splitlines()
        ]
        for line in lines:
            result = await dstec(tmp_path, *shlex.split(line)[1:])
            assert result.returncode == 0, (line, result.stderr)
        printed = [
            await asyncio.to_thread(
                subprocess.check_output,
                [sys.executable, "-c", code],
                cwd=tmp_path,
                env=variables,
                text=True,
            )
            # The monitor never ends, and is tried under a replay.
            for code in blocks("guides/subscribe", "python")[::2] + blocks("tables", "python")
        ]
        assert [each.split()[0] for each in printed] == ["37", "37", "-18.44"]
    finally:
        os.killpg(make.pid, signal.SIGINT)
        make.wait(10)
    assert len(lines) >= 6
    assert len(package.read(tmp_path / "drop" / EXAMPLE_NAME)) == EXAMPLE.count("L152")


async def test_the_guide_to_running_works_in_an_empty_folder(tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    printed = ""
    for line in "".join(blocks("guides/run", "sh")).splitlines():
        result = await dstec(tmp_path, *shlex.split(line)[1:])
        assert result.returncode == 0, (line, result.stderr)
        printed += result.stdout
    assert "Terre Adelie" in printed
    assert len(package.dataframe(tmp_path / "archive")) == 37


@pytest.mark.server
def test_the_readmes_table_example_runs():
    printed = subprocess.check_output(
        [sys.executable, "-c", blocks("README", "python")[1]], cwd=ROOT
    )
    assert b"-18.44" in printed


def test_the_help_of_every_flag_is_a_sentence():
    options = [
        (name, option.opts, option.help or "")
        for name, command in main.commands.items()
        for option in command.params
        if option.param_type_name == "option"
    ]
    assert [each for each in options if not re.fullmatch(r"[A-Z]\S* \S+ .*\.", each[2], re.S)] == []


def test_the_architecture_page_names_every_package_and_only_real_files():
    source, page = ROOT / "service/dstec", PAGES["architecture"]
    packages = [
        it.parent.name for top in ("", "extras/") for it in source.glob(top + "*/__init__.py")
    ]
    assert [name for name in packages if f"`{name}/`" not in page] == []
    files = re.findall(r"`(\w+/\w+\.py)`", page + PAGES["developing"])
    assert [each for each in files if not any(source.rglob(each))] == []


def test_the_reference_is_up_to_date():
    written = {path: path.read_text() for path in reference.FOLDER.iterdir()}
    assert written == reference.pages(), "run make docs"


def test_every_setting_is_listed_with_its_true_default(tmp_path):
    page = PAGES["reference/settings"]
    rows = dict(re.findall(r"^\| `(\w+\.\w+)` \| (?:`(.*?)`)? \|", page, re.M))
    assert rows.keys() == SETTING_TYPES.keys()
    text = "\n".join(f"{name} = {value}" for name, value in rows.items() if value)
    listed = load_settings(put(tmp_path, "listed.toml", text), environment={})
    assert replace(listed, alerts=replace(listed.alerts, given=frozenset())) == Settings()
    blank = {name: "" for name, value in rows.items() if not value}
    listed = load_settings(flags=blank, environment={})
    assert replace(listed, alerts=replace(listed.alerts, given=frozenset())) == Settings()


def test_the_example_files_load(tmp_path):
    (text,) = blocks("configuration", "toml")
    assert load_settings(put(tmp_path, "c.toml", text), environment={}).alerts.gap_after == 3600
    (text,) = blocks("guides/operate", "toml")
    assert (
        len(load_settings(put(tmp_path, "d.toml", text), environment={}).notify.alertmanager) == 2
    )
    assert parse_sites("s", *blocks("ionosphere", "csv"))[0].name == "My beacon"


def test_the_reference_has_every_alert_and_the_metrics_of_every_command():
    assert set(KINDS) == set(rules_with(daemon_extras()))
    sources = [path.read_text() for path in (ROOT / "service").rglob("*.py")]
    assert sum(each.count("= Registry(") for each in sources) == len(reference.registries())


def anchors(path):
    titles = re.findall(r"^#+ (.*)", path.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}


def test_every_link_leads_somewhere_and_every_page_is_in_the_readme():
    for page, text in PAGES.items():
        for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", text):
            path = PATHS[page].parent / target if target else PATHS[page]
            assert path.exists(), (page, target)
            assert not anchor or anchor in anchors(path), (page, target, anchor)
    assert [page for page in PAGES if f"(docs/{page}.md)" not in PAGES["README"]] == ["README"]


def test_every_page_that_the_code_names_exists():
    files = [*ROOT.glob("*.toml"), *ROOT.glob("deploy/**/*.yaml"), *ROOT.glob("service/**/*.py")]
    named = {page for path in files for page in re.findall(r"docs/([\w/-]+)\.md", path.read_text())}
    assert named <= PAGES.keys()


def test_only_the_page_on_upgrading_names_an_earlier_release():
    earlier = "|".join(rf"(?<![\d.]){re.escape(each)}(?!\d)" for each in RELEASES)
    pattern = re.compile(earlier)
    assert [page for page, text in PAGES.items() if pattern.search(text)] == ["upgrading"]
    for release in RELEASES:
        assert f"## From {release} to {__version__}" in PAGES["upgrading"]
    assert set(re.findall(r"doris-dstec:([\d.]+)", "".join(PAGES.values()))) == {__version__}


def test_the_glossary_has_every_satellites_name():
    rows = re.findall(r"^\| (\w{3}(?:, \w{3})*) \| (.*) \|$", PAGES["glossary"], re.M)
    pairs = (zip(codes.split(", "), names.split(", "), strict=True) for codes, names in rows)
    assert {code: name for row in pairs for code, name in row} == SATELLITE_NAMES


def test_every_setting_that_a_page_names_exists():
    pattern = rf"`((?:{'|'.join(SECTIONS)})\.(?!py`|server`)\w+)[` ]"
    assert set(re.findall(pattern, "".join(PAGES.values()))) == SETTING_TYPES.keys()
