import json
import logging

import pytest
import structlog

from dstec.config import LogSettings
from dstec.logs import configure_logs, sentence_of
from tests.support.files import example_on, name_of, put, today

log = structlog.get_logger()


@pytest.fixture(autouse=True)
def _usual_logs_afterwards():
    handlers = logging.root.handlers[:]
    yield
    structlog.reset_defaults()
    logging.captureWarnings(False)
    logging.root.handlers[:] = handlers


@pytest.mark.parametrize("form", ["json", "text"])
def test_fields_tracebacks_and_libraries_are_scrubbed(form, capsys):
    configure_logs(LogSettings(format=form))
    url = "http://me:" + 'w0"rd@host/'
    log.info("anything", deep={"list": [url]}, error=OSError(url), day=today())
    logging.getLogger("library").error("at %s", url, exc_info=OSError(url))
    written = capsys.readouterr().err
    assert (written.count("http://***@host/"), "w0" in written) == (4, False)
    if form == "json":
        assert json.loads(written.splitlines()[0])["day"] == str(today())


def test_any_event_is_spelt_out():
    event = {"event": "disk_low", "free_s": 7200.0, "cause": "it is full", "hint": "make room"}
    assert sentence_of(event) == "Disk low (free 2.0 h): it is full. Make room."
    assert sentence_of({"event": "day_taken", "ok": True}) == "Day taken (ok yes)."


def test_an_alert_stands_out_and_foreign_text_stays_on_its_line(capsys):
    configure_logs(LogSettings(format="text"))
    log.warning("alert_firing", kind="bad_file", key="K", archival=False, summary="a\n\x1b[2J")
    assert capsys.readouterr().err[9:] == "ALERT    bad_file K: a\\n\\x1b[2J.\n"


async def test_each_file_gets_a_sentence(drop, once):
    put(drop, name_of(today()), example_on(today()))
    put(drop, name_of(today(-30)), "<html>")
    put(drop, "notes.txt", "")
    written = (await once(expect=1, log_format="text")).stderr
    assert f"H2C NRT {today()}: published 37 records" in written
    assert f"{name_of(today(-30))} is refused" in written
    assert f"Files ignored (count 1; files {drop}/notes.txt;" in written
    assert "Finished (files " in written
