import re

import pytest
from msgspec.structs import replace

from dstec.config import Settings
from dstec.config.loading import CAS_URL, load_settings
from dstec.errors import DstecError
from tests.support.files import ROOT, put


def load(folder, text="", flags=None, **variables):
    return load_settings(put(folder, "c.toml", text), flags, variables)


def test_a_flag_beats_the_environment_which_beats_the_file(tmp_path):
    text, variable = '[remote]\npoll = "40m"', {"DSTEC_REMOTE_POLL": "6h"}
    assert load(tmp_path).remote.poll == 60
    assert load(tmp_path, text).remote.poll == 2400
    assert load(tmp_path, text, **variable).remote.poll == 21_600
    assert load(tmp_path, text, {"remote.poll": "1.5"}, **variable).remote.poll == 1.5


def test_lists_switches_and_the_name_cas(tmp_path):
    settings = load(
        tmp_path,
        '[remote]\nurl = "cas"',
        DSTEC_REMOTE_SATELLITES="h2c, JA3",
        DSTEC_DROP_POLLING="yes",
    )
    assert (settings.remote.url, settings.remote.satellites) == ((CAS_URL,), ("H2C", "JA3"))
    assert settings.drop.polling is True


def test_the_bundled_file_names_no_outside_host_and_repeats_the_defaults():
    settings, defaults = load_settings(ROOT / "config.toml", environment={}), Settings()
    assert (settings.remote, settings.nats, replace(settings.alerts, given=frozenset())) == (
        defaults.remote,
        defaults.nats,
        defaults.alerts,
    )
    assert not settings.remote.url


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows(tmp_path, encoding):
    assert (
        load(tmp_path, '[alerts]\r\ngap_after = "1h"\r\n'.encode(encoding)).alerts.gap_after == 3600
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            '\n[alerts]\ngap_aftr = "1h"',
            "line 3: there is no setting 'alerts.gap_aftr'; did you mean alerts.gap_after?",
        ),
        ("[alert]", "no section 'alert'; did you mean alerts?"),
        ('gap_after = "1h"', "did you mean alerts.gap_after?"),
        ('[alerts]\ngap_after = "soon"', "line 2: alerts.gap_after: 'soon' is not a duration"),
        ("[alerts]\ngap_after = 40m", "line 2"),
        ("[remote]\npoll = 0", "more than zero"),
        ("[alerts]\nrejected_share = 5", "alerts.rejected_share"),
        ('[remote]\nurl = "ftp://x"', "remote.url"),
        ('[http]\nlisten = "localhost"', "HOST:PORT"),
        (b'# Ad\xe9lie\n[drop]\npath = "Ad\xe9lie"', "line 3: this is not UTF-8"),
    ],
)
def test_a_mistake_is_named_with_its_place(tmp_path, text, words):
    with pytest.raises(DstecError, match=re.escape(words)) as error:
        load(tmp_path, text)
    assert "c.toml" in str(error.value)


def test_a_misspelt_variable_is_an_error_but_kubernetes_own_are_not(tmp_path):
    links = {
        "DSTEC_PORT": "tcp://127.0.0.1:80",
        "DSTEC_NATS_SERVICE_HOST": "127.0.0.1",
        "DSTEC_NATS_PORT_4222_TCP_ADDR": "127.0.0.1",
    }
    assert load(tmp_path, **links) == Settings()
    with pytest.raises(DstecError, match="did you mean DSTEC_NATS_URL"):
        load(tmp_path, DSTEC_NATS_ULR="x")


@pytest.mark.parametrize(
    ("text", "size"), [("10GB", 10**10), ("1.5 GiB", 3 * 2**29), ("500m", 5 * 10**8), (4096, 4096)]
)
def test_a_size_may_have_a_unit(text, size):
    assert load_settings(flags={"nats.max_bytes": text}, environment={}).nats.max_bytes == size


@pytest.mark.parametrize("text", ["10 GBs", "-1", "1.5", "1,5GB"])
def test_anything_else_is_no_size(text):
    with pytest.raises(DstecError, match=r"nats\.max_bytes: .* is not a size"):
        load_settings(flags={"nats.max_bytes": text}, environment={})


async def test_a_retention_under_an_hour_is_warned_of(once):
    assert "a bare number is seconds" in (await once(nats_retention=30)).stderr
    assert "retention" not in (await once(nats_retention="1h")).stderr


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('[drop]\npolling = ""', "line 2: drop.polling: '' is neither true nor false"),
        ("```toml\n[drop]\n```", "Remove the ``` lines"),
        ('[drop]\npath = "a\\u0000b"', "line 2: drop.path: .* is not a path"),
        ('[score]\nmaps = "~no-such-user/maps"', "line 2: score.maps: .* home folder"),
    ],
)
def test_a_slip_in_a_file_is_named(tmp_path, text, cause):
    with pytest.raises(DstecError, match=cause):
        load(tmp_path, text)
