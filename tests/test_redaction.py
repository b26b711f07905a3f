import subprocess
import sys
from urllib.parse import quote

import pytest

from dstec.base.wording import excerpt, printable, without_secrets
from dstec.config.loading import load_settings
from dstec.daemon.sources.source import SourceTracker
from dstec.errors import DstecError, describe
from dstec.redaction import register_setting, scrub
from tests.support.command import dstec
from tests.support.files import ROOT
from tests.support.servers import unused_port


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("url='http://me:a@b/c:d?e@host:1/x'.", "url='http://***@host:1/x'."),
        ("nats://ab/cd@one:1,nats://u:p%40@two:2", "nats://***@one:1,nats://***@two:2"),
        ("at https://a.test/f?X-Amz-Signature=1&b=2: no", "at https://a.test/f?***: no"),
        ("GET /blob?a=1&sig=abc%3D failed", "GET /blob?a=1&sig=*** failed"),
        ("InvalidURL: me:p/w@proxy:3128", "InvalidURL: ***@proxy:3128"),
        ("https://u:p@a.test:8/@me/x", "https://***@a.test:8/@me/x"),
    ],
)
def test_secrets_are_known_by_their_place_in_an_address(text, shown):
    assert scrub(text) == scrub(shown) == shown


@pytest.mark.parametrize("text", ["mail me@a.test", "http://127.0.0.1:8/a@b/", "why? a=b", "1:2@3"])
def test_other_text_is_left_alone(text):
    assert scrub(text) == text


def test_a_label_has_no_trace_of_an_awkward_password():
    assert without_secrets("https://me:12/a@b?c@host/x?sig=1") == "https://host/x"


def test_the_secrets_of_settings_are_hidden_by_every_way_to_a_person():
    password, hook = "pä ss'w/0rd", "/services/T01/B02/xq9"
    flags = {"nats.password": password, "notify.webhook": f"https://hooks.test{hook}"}
    load_settings(flags=flags, environment={})
    text = f"{password} {quote(password, safe='')} https://hooks.test{hook}"
    health = SourceTracker("label", 0)
    health.failed("path", text, 0)
    ways = [printable(text), describe(OSError(text)), str(DstecError(text)), health.last_error[1]]
    assert set(ways) == {"*** *** https://hooks.test/***"}
    assert excerpt(password, 5) == "'***'"


def test_a_password_that_is_a_common_word_changes_no_path():
    register_setting("nats.password", "quokka")
    assert (
        scrub("/data/quokka/a /quokka quokkas 'quokka'") == "/data/quokka/a /quokka quokkas '***'"
    )


@pytest.mark.parametrize("flag", ["--remote", "--json"])
async def test_a_command_prints_no_password(tmp_path, flag):
    url = f"https://me:first-w0rd@127.0.0.1:{unused_port()}/?sig=second-w0rd"
    variables = {"https_proxy": f"me:third/w0rd@127.0.0.1:{unused_port()}"}
    result = await dstec(tmp_path, "doctor", flag, url, variables=variables)
    assert "127.0.0.1" in result.stdout + result.stderr
    assert "w0rd" not in result.stdout + result.stderr


@pytest.mark.server
def test_a_crash_prints_no_password():
    code = (
        "import os; from dstec.cli import files, main\n"
        "files.json_schema = lambda: {}[os.environ['DSTEC_NATS_TOKEN']]; main(['schema'])"
    )
    variables = {"DSTEC_NATS_TOKEN": "t0ken-w0rd"}
    result = subprocess.run(
        [sys.executable, "-c", code],
        env=variables,
        capture_output=True,
        text=True,
        check=False,
        cwd=ROOT / "service",
    )
    assert result.stderr.endswith("KeyError: '***'\n")
