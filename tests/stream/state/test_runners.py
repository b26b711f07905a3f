"""A source's kind and failure codes, whichever release has stored it."""

import json

import msgspec
import pytest

from dstec.daemon.alerts.replicas import as_it_is_now
from dstec.daemon.sources.source import BlockedError, SourceTracker
from dstec.stream.state.runners import FailureCode, SourceKind, SourceState


def load(**fields):
    return msgspec.json.decode(json.dumps({"since": 1.0, **fields}), type=SourceState)


@pytest.mark.parametrize("stored", [{}, {"kind": "of a later release"}])
@pytest.mark.parametrize(
    ("label", "kind"),
    [
        ("https://a.example/pub", SourceKind.ARCHIVE),
        ("/data/maps drop", SourceKind.FOLDER),
        ("maps https://a.example/pub", SourceKind.MAP_ARCHIVE),
        ("maps ionex", SourceKind.MAP_FOLDER),
    ],
)
def test_a_kind_that_is_not_stored_is_derived(label, kind, stored):
    assert load(label=label, **stored).kind is kind


def test_failure_codes_that_an_older_release_has_dropped_are_derived():
    source = load(label="/a", failing=["HTTP 503", "/a/b: it cannot be committed: a bug"])
    assert source.failure_codes == [FailureCode.UNREADABLE, FailureCode.BLOCKED]


def test_stored_codes_stand_whatever_the_wording():
    tracker, blocked = SourceTracker.start(SourceKind.FOLDER, "/a", 1.0), BlockedError("a bug")
    tracker.failed("/a/b", "it cannot be committed: is this file's name", 2.0)
    tracker.failed("/a/c", str(blocked), 3.0, blocked.code)
    stored = msgspec.json.encode(as_it_is_now(tracker, None, 4.0))
    source = msgspec.json.decode(stored, type=SourceState)
    assert source.failure_codes == [FailureCode.UNREADABLE, FailureCode.BLOCKED]
    assert source.failing_since == 2.0
