"""A setting that is given overrides what the stream remembers, even an empty or default one."""

import json

import pytest
from msgspec.structs import asdict

from dstec.config import AlertSettings, AutoPeriod
from dstec.config.loading import load_settings
from dstec.daemon.alerts.replicas import thresholds_in_force
from dstec.stream.state.runners import Runner, Runners
from tests.support.files import put

DEFAULTS = {name: it for name, it in asdict(AlertSettings()).items() if name != "given"}
OTHER = {"off": ("data_gap",), "expected": ("H2C",)}


@pytest.mark.parametrize("way", ["file", "variable", "flag"])
@pytest.mark.parametrize("name", DEFAULTS)
def test_a_default_that_is_given_beats_the_last_run(tmp_path, name, way):
    default = DEFAULTS[name]
    remembered = OTHER.get(name, 0.75)
    last_run = Runners(runners={"a": Runner(True, 0, 0, {name: remembered}, [], stopped=True)})
    value = "auto" if isinstance(default, AutoPeriod) else default
    text = "" if value == () else str(value)
    file = put(tmp_path, "c.toml", f"[alerts]\n{name} = {json.dumps(value)}")
    given = load_settings(
        file if way == "file" else None,
        {f"alerts.{name}": text} if way == "flag" else {},
        {f"DSTEC_ALERTS_{name.upper()}": text} if way == "variable" else {},
    )

    def in_force(settings):
        return getattr(thresholds_in_force(last_run, settings.alerts, [], 1), name)

    assert in_force(given) == default
    assert in_force(load_settings(environment={})) == remembered
