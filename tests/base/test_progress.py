import io
import sys

import pytest

from dstec.base import progress


@pytest.mark.parametrize("terminal", [True, False])
def test_long_work_has_a_bar_only_on_a_terminal(monkeypatch, terminal):
    stderr = io.StringIO()
    monkeypatch.setattr(stderr, "isatty", lambda: terminal)
    monkeypatch.setattr(sys, "stderr", stderr)
    monkeypatch.setattr(progress, "_LONG_S", -1)
    monkeypatch.setenv("TERM", "xterm")
    assert list(progress.with_progress("abc", "Checking")) == ["a", "b", "c"]
    assert ("Checking" in stderr.getvalue()) == terminal
