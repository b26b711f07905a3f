# For `promtool test rules`. rules.yaml holds the groups of every PrometheusRule in deploy/.
rule_files: [rules.yaml]
evaluation_interval: 1m
tests:
- name: one replica down is no outage, and both are
  interval: 1m
  input_series:
  - {series: 'up{job="dstec",pod="a"}', values: '0x40'}
  - {series: 'up{job="dstec",pod="b"}', values: 1x20 0x20}
  alert_rule_test:
  - alertname: DstecDown
    eval_time: 20m
    exp_alerts: []
  - alertname: DstecDown
    eval_time: 30m
    exp_alerts:
    - exp_labels: {severity: critical}
      exp_annotations: {summary: 'No dstec replica is answering, so nothing is published and nothing alerts.'}
- name: a source that fails for every replica pages, unless the daemon is paging for it
  interval: 1m
  input_series:
  - {series: 'dstec_source_up{pod="a",source="/drop"}', values: '0x80'}
  - {series: 'dstec_source_up{pod="b",source="/drop"}', values: 1x20 0x60}
  - {series: 'dstec_source_up{pod="a",source="maps /maps"}', values: '0x80'}
  - {series: 'dstec_active_alerts{kind="source_down",archival="false"}', values: 0x10 1x70}
  - {series: 'dstec_notifications_total{notifier="webhook",result="ok"}', values: _x60 1x20}
  alert_rule_test:
  - {alertname: DstecSourceUnreachable, eval_time: 30m, exp_alerts: []}
  - alertname: DstecSourceUnreachable
    eval_time: 40m
    exp_alerts:
    - exp_labels: {severity: critical, source: /drop}
      exp_annotations:
        summary: The source /drop is failing for every replica. dstec status gives the cause.
  - {alertname: DstecSourceUnreachable, eval_time: 70m, exp_alerts: []}
- name: a lost broker is one alert
  interval: 1m
  input_series:
  - {series: 'dstec_broker_connected{pod="a"}', values: '0x40'}
  - {series: 'dstec_broker_connected{pod="b"}', values: 1x10 0x30}
  - {series: 'dstec_problem{cause="disconnected"}', values: 0x10 1x30}
  - {series: 'dstec_problem{cause="stream_unavailable"}', values: '0x40'}
  alert_rule_test:
  - alertname: DstecBrokerUnreachable
    eval_time: 10m
    exp_alerts: []
  - alertname: DstecBrokerUnreachable
    eval_time: 35m
    exp_alerts:
    - exp_labels: {severity: critical}
      exp_annotations: {summary: No dstec replica can reach NATS.}
  - alertname: DstecStreamUnavailable
    eval_time: 35m
    exp_alerts: []
  - alertname: DstecCommitsFailing
    eval_time: 35m
    exp_alerts: []
- name: a moment of stream_unavailable passes, and a lasting one alerts
  interval: 1m
  input_series:
  - {series: 'dstec_problem{cause="stream_unavailable"}', values: 0x17 1 1 0 1x20}
  alert_rule_test:
  - {alertname: DstecStreamUnavailable, eval_time: 19m, exp_alerts: []}
  - alertname: DstecStreamUnavailable
    eval_time: 35m
    exp_alerts:
    - exp_labels: {severity: critical}
      exp_annotations:
        summary: NATS is reachable but the stream does not answer. Bring back a majority of its servers.
- name: a moment of disk_full passes, and a lasting one alerts
  interval: 1m
  input_series:
  - {series: 'dstec_problem{cause="disk_full"}', values: 0x17 1 1 0 1x20}
  alert_rule_test:
  - {alertname: DstecDiskFull, eval_time: 19m, exp_alerts: []}
  - alertname: DstecDiskFull
    eval_time: 35m
    exp_alerts:
    - exp_labels: {severity: critical}
      exp_annotations:
        summary: The broker cannot write to its disk. Free some space, and then restart that NATS server.
- name: a moment of stream_full passes, and a lasting one alerts
  interval: 1m
  input_series:
  - {series: 'dstec_problem{cause="stream_full"}', values: 0x17 1 1 0 1x20}
  alert_rule_test:
  - {alertname: DstecStreamFull, eval_time: 19m, exp_alerts: []}
  - alertname: DstecStreamFull
    eval_time: 35m
    exp_alerts:
    - exp_labels: {severity: critical}
      exp_annotations:
        summary: The stream is at its size limit. Raise nats.max_bytes or the broker's storage limit.
- name: a moment of consumer_limit passes, and a lasting one alerts
  interval: 1m
  input_series:
  - {series: 'dstec_problem{cause="consumer_limit"}', values: 0x17 1 1 0 1x20}
  alert_rule_test:
  - {alertname: DstecConsumerLimit, eval_time: 19m, exp_alerts: []}
  - alertname: DstecConsumerLimit
    eval_time: 35m
    exp_alerts:
    - exp_labels: {severity: critical}
      exp_annotations:
        summary: The stream has as many consumers as it allows. Delete those that are not in use.
- name: a moment of fence_stuck passes, and a lasting one alerts
  interval: 1m
  input_series:
  - {series: 'dstec_problem{cause="fence_stuck"}', values: 0x17 1 1 0 1x20}
  alert_rule_test:
  - {alertname: DstecFenceStuck, eval_time: 19m, exp_alerts: []}
  - alertname: DstecFenceStuck
    eval_time: 35m
    exp_alerts:
    - exp_labels: {severity: critical}
      exp_annotations:
        summary: The broker refuses commits that no other writer has overtaken. Upgrade NATS to 2.15.
- name: a moment of old_server passes, and a lasting one alerts
  interval: 1m
  input_series:
  - {series: 'dstec_problem{cause="old_server"}', values: 0x17 1 1 0 1x20}
  alert_rule_test:
  - {alertname: DstecOldServer, eval_time: 19m, exp_alerts: []}
  - alertname: DstecOldServer
    eval_time: 35m
    exp_alerts:
    - exp_labels: {severity: critical}
      exp_annotations:
        summary: A NATS server is older than 2.12.8, and would lose or repeat records. Upgrade it to 2.15.
- name: a moment of commit_failing passes, and a lasting one alerts
  interval: 1m
  input_series:
  - {series: 'dstec_problem{cause="commit_failing"}', values: 0x17 1 1 0 1x20}
  alert_rule_test:
  - {alertname: DstecCommitsFailing, eval_time: 19m, exp_alerts: []}
  - alertname: DstecCommitsFailing
    eval_time: 35m
    exp_alerts:
    - exp_labels: {severity: critical}
      exp_annotations:
        summary: NATS keeps refusing commits. /readyz gives the cause.
- name: a moment of file_blocked passes, and a lasting one alerts
  interval: 1m
  input_series:
  - {series: 'dstec_problem{cause="file_blocked"}', values: 0x17 1 1 0 1x20}
  alert_rule_test:
  - {alertname: DstecFileBlocked, eval_time: 19m, exp_alerts: []}
  - alertname: DstecFileBlocked
    eval_time: 35m
    exp_alerts:
    - exp_labels: {severity: warning}
      exp_annotations:
        summary: A file cannot be committed. /readyz gives the cause.
- name: a repair is told
  interval: 1m
  input_series:
  - {series: 'dstec_stream_repairs_total{cause="torn_batch"}', values: 0x20 1x20}
  alert_rule_test:
  - {alertname: DstecStreamRepaired, eval_time: 19m, exp_alerts: []}
  - alertname: DstecStreamRepaired
    eval_time: 35m
    exp_alerts:
    - exp_labels: {severity: warning}
      exp_annotations:
        summary: The broker lost stored messages, and the daemon has published them again. Check its disk.
- name: a clock that is far behind
  interval: 1m
  input_series:
  - {series: dstec_clock_skew_seconds, values: 2x20 -90x20}
  alert_rule_test:
  - {alertname: DstecClockSkew, eval_time: 19m, exp_alerts: []}
  - alertname: DstecClockSkew
    eval_time: 35m
    exp_alerts:
    - exp_labels: {severity: warning}
      exp_annotations:
        summary: A daemon's clock and the broker's are over 30 s apart. Check NTP on their nodes.
- name: a stream fills only once it has a limit
  interval: 1m
  input_series:
  - {series: dstec_stream_size_bytes, values: 90x60}
  - {series: dstec_stream_limit_bytes, values: 0x30 100x30}
  alert_rule_test:
  - alertname: DstecStreamNearlyFull
    eval_time: 30m
    exp_alerts: []
  - alertname: DstecStreamNearlyFull
    eval_time: 50m
    exp_alerts:
    - exp_labels: {severity: warning}
      exp_annotations: {summary: 'The stream is over 85% of nats.max_bytes, at which it refuses new data.'}
- name: a notifier that takes nothing
  interval: 1m
  input_series:
  - {series: 'dstec_notifications_total{notifier="webhook",result="failed"}', values: 0+2x60}
  - {series: 'dstec_notifications_total{notifier="webhook",result="ok"}', values: 0+1x20 20x40}
  alert_rule_test:
  - alertname: DstecNotifierFailing
    eval_time: 25m
    exp_alerts: []
  - alertname: DstecNotifierFailing
    eval_time: 55m
    exp_alerts:
    - exp_labels: {severity: warning, notifier: webhook}
      exp_annotations: {summary: 'Alerts are waiting, as the notifier webhook does not take them.'}
- name: DstecDatasetDown waits, and then fires
  interval: 1m
  input_series:
  - {series: dstec_dataset_lag_seconds, values: 0x20 stale}
  alert_rule_test:
  - {alertname: DstecDatasetDown, eval_time: 25m, exp_alerts: []}
  - alertname: DstecDatasetDown
    eval_time: 35m
    exp_alerts:
    - exp_labels: {severity: warning}
      exp_annotations:
        summary: The dataset's writer is not running. Start it before the stream's retention runs out.
- name: DstecDatasetBehind waits, and then fires
  interval: 1m
  input_series:
  - {series: dstec_dataset_lag_seconds, values: 0x20 1000x20}
  alert_rule_test:
  - {alertname: DstecDatasetBehind, eval_time: 25m, exp_alerts: []}
  - alertname: DstecDatasetBehind
    eval_time: 35m
    exp_alerts:
    - exp_labels: {severity: warning}
      exp_annotations:
        summary: The dataset is over 15 minutes behind the stream. Its /readyz gives the cause.
- name: DstecDatasetIncomplete waits, and then fires
  interval: 1m
  input_series:
  - {series: dstec_dataset_incomplete_days, values: 0x20 2x20}
  alert_rule_test:
  - {alertname: DstecDatasetIncomplete, eval_time: 25m, exp_alerts: []}
  - alertname: DstecDatasetIncomplete
    eval_time: 35m
    exp_alerts:
    - exp_labels: {severity: warning}
      exp_annotations:
        summary: Some days expired before they were written. Backfill those that the log event day_incomplete names.
