"""Each Prometheus rule is silent while all is well or a fault is brief, and then fires."""

import subprocess
from typing import NamedTuple

import yaml

from tests.deploy.manifests import objects
from tests.support.files import put
from tests.support.servers import require


class Case(NamedTuple):
    """Series in promtool's notation, one value a minute, and the minutes that are looked at."""

    alert: str
    series: dict
    silent_at: tuple
    fires_at: int | None
    labels: dict = {}


def problem(alert, cause):
    return Case(alert, {f'dstec_problem{{cause="{cause}"}}': "0x17 1 1 0 1x20"}, (19,), 35)


def deployment(name, values="1x60"):
    return {f'kube_deployment_spec_replicas{{namespace="dstec",deployment="{name}"}}': values}


def option_down(alert, job, metric):
    was_up = {f'up{{namespace="dstec",job="{job}"}}': "1x20 stale", metric: "1x20 stale"}
    return [
        Case(alert, was_up, (15, 25), 35),
        Case(alert, deployment("dstec") | deployment(job), (5,), 15),  # It has never started.
        Case(alert, deployment("dstec"), (35,), None),  # It is not installed.
        Case(alert, was_up | deployment("dstec") | deployment(job, "1x20 stale"), (35,), None),
    ]


SOURCE = {
    'dstec_source_up{pod="a",source="/drop"}': "0x80",
    'dstec_source_up{pod="b",source="/drop"}': "1x20 0x60",
    'dstec_source_up{pod="a",source="maps /maps"}': "0x80",
    'dstec_active_alerts{kind="source_down",archival="false"}': "0x10 1x70",
    'dstec_notifications_total{notifier="webhook",result="ok"}': "_x60 1x20",
}
NO_BROKER = {
    'dstec_broker_connected{pod="a"}': "0x40",
    'dstec_broker_connected{pod="b"}': "1x10 0x30",
    'dstec_problem{cause="disconnected"}': "0x10 1x30",
    'dstec_problem{cause="stream_unavailable"}': "0x40",
}
REPLICAS = {
    'dstec_stream_replica_up{server="offline"}': "1x9 0 1x9 0x20",
    'dstec_stream_replica_current{server="offline"}': "1x9 0 1x9 0x20",
    'dstec_stream_replica_up{server="slow"}': "1x40",
    'dstec_stream_replica_current{server="slow"}': "1x9 0 0 1x8 0x20",
}
NOTIFIER = {
    'dstec_notifications_total{notifier="webhook",result="failed"}': "0+2x60",
    'dstec_notifications_total{notifier="webhook",result="ok"}': "0+1x20 20x40",
}
DAEMONS = {'up{job="dstec",pod="a"}': "0x40", 'up{job="dstec",pod="b"}': "1x20 0x20"}
FILLING = {"dstec_stream_size_bytes": "90x60", "dstec_stream_limit_bytes": "0x30 100x30"}
REQUESTS = {
    'dstec_serve_requests_total{outcome="whole"}': "0+9x90",
    'dstec_serve_requests_total{outcome="busy"}': "0x5 1x34 1+1x50",
}
LEFT_OUT = {
    'dstec_derive_rows_left_out_total{reason="doppler"}': "0+1x40",
    'dstec_derive_rows_left_out_total{reason="no_position"}': "0x20 9x20",
}
AGE = {'dstec_derive_data_age_seconds{satellite="H2C"}': "7200x20 30000x60"}
CASES = [
    Case("DstecDown", DAEMONS, (20,), 30),
    Case("DstecBrokerUnreachable", NO_BROKER, (10,), 35),
    Case("DstecStreamUnavailable", NO_BROKER, (35,), None),
    Case("DstecCommitsFailing", NO_BROKER, (35,), None),
    problem("DstecStreamUnavailable", "stream_unavailable"),
    problem("DstecDiskFull", "disk_full"),
    problem("DstecStreamFull", "stream_full"),
    problem("DstecConsumerLimit", "consumer_limit"),
    problem("DstecFenceStuck", "fence_stuck"),
    problem("DstecOldServer", "old_server"),
    problem("DstecCommitsFailing", "commit_failing"),
    problem("DstecFileBlocked", "file_blocked"),
    # From minute 60 the daemon's own alert is going to a notifier.
    Case("DstecSourceUnreachable", SOURCE, (30, 70), 40, {"source": "/drop"}),
    Case("DstecStreamRepaired", {"dstec_stream_repairs_total": "0x20 1x90"}, (19, 100), 35),
    Case("DstecDataLost", {'dstec_problems{code="data_lost"}': "_x20 1x20"}, (22,), 35),
    Case("DstecReplicaOffline", REPLICAS, (10, 11), 22, {"server": "offline"}),
    Case("DstecReplicaLagging", REPLICAS, (11, 22), 35, {"server": "slow"}),
    Case("DstecClockSkew", {"dstec_clock_skew_seconds": "2x20 -90x20"}, (19,), 35),
    Case("DstecStreamNearlyFull", FILLING, (30,), 50),
    Case("DstecNotifierFailing", NOTIFIER, (25,), 55, {"notifier": "webhook"}),
    *option_down("DstecDatasetDown", "dstec-dataset", "dstec_dataset_lag_seconds"),
    Case("DstecDatasetBehind", {"dstec_dataset_lag_seconds": "0x20 1000x20"}, (25,), 35),
    Case("DstecDatasetIncomplete", {"dstec_dataset_incomplete_days": "0x20 2x20"}, (25,), 35),
    *option_down("DstecServeNotReady", "dstec-serve", "dstec_serve_ready"),
    Case(
        "DstecServeNotReady",
        deployment("dstec-serve") | {"dstec_serve_ready": "1x20 0x20"},
        (25,),
        35,
    ),
    Case("DstecServeFailing", REQUESTS, (38,), 80),
    *option_down("DstecDeriveDown", "dstec-derive", "dstec_derive_ready"),
    Case("DstecDeriveNotReady", {"dstec_derive_ready": "1x20 0x60"}, (40,), 60),
    Case("DstecDeriveLate", AGE, (40,), 60, {"satellite": "H2C"}),
    Case("DstecDeriveOrbitsFailing", {"dstec_derive_orbit_errors": "0x20 1x200"}, (150,), 210),
    Case("DstecDeriveUnknownBeacon", LEFT_OUT, (19,), 35),
]


def as_promtool_test(case, rule):
    summary = rule["annotations"]["summary"]
    for name, value in case.labels.items():
        summary = summary.replace(f"{{{{ $labels.{name} }}}}", value)
    alert = {"exp_labels": rule["labels"] | case.labels, "exp_annotations": {"summary": summary}}
    expected = {minute: [] for minute in case.silent_at}
    if case.fires_at:
        expected[case.fires_at] = [alert]
    return {
        "interval": "1m",
        "input_series": [{"series": name, "values": it} for name, it in case.series.items()],
        "alert_rule_test": [
            {"alertname": case.alert, "eval_time": f"{minute}m", "exp_alerts": alerts}
            for minute, alerts in expected.items()
        ],
    }


def test_each_rule_fires_when_it_should(tmp_path):
    groups = [
        it for each in objects("production", "PrometheusRule") for it in each["spec"]["groups"]
    ]
    rules = {it["alert"]: it for each in groups for it in each["rules"] if "alert" in it}
    assert rules.keys() == {case.alert for case in CASES if case.fires_at}
    put(tmp_path, "rules.yaml", yaml.safe_dump({"groups": groups}))
    tests = {
        "rule_files": ["rules.yaml"],
        "evaluation_interval": "1m",
        "group_eval_order": [each["name"] for each in groups],
        "tests": [as_promtool_test(case, rules[case.alert]) for case in CASES],
    }
    command = [require("promtool"), "test", "rules", put(tmp_path, "t.yaml", yaml.safe_dump(tests))]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
