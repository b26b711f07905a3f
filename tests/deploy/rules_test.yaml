# For `promtool test rules`. rules.yaml is the spec of deploy/monitoring/rules.yaml.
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
- name: a lost broker is one alert
  interval: 1m
  input_series:
  - {series: 'dstec_broker_connected{pod="a"}', values: '0x40'}
  - {series: 'dstec_broker_connected{pod="b"}', values: 1x10 0x30}
  - {series: 'dstec_ready{pod="b"}', values: 1x10 0x30}
  - {series: 'dstec_commit_errors_total{cause="broker"}', values: 0x10 1+1x30}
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
- name: a lost quorum
  interval: 1m
  input_series:
  - {series: dstec_broker_connected, values: 1x20}
  - {series: dstec_ready, values: 1x5 0x15}
  alert_rule_test:
  - alertname: DstecStreamUnavailable
    eval_time: 8m
    exp_alerts: []
  - alertname: DstecStreamUnavailable
    eval_time: 15m
    exp_alerts:
    - exp_labels: {severity: critical}
      exp_annotations: {summary: NATS is reachable but the stream does not answer. The cluster may lack
          a quorum.}
- name: lost fences and one election are normal, and lasting refusals are not
  interval: 1m
  input_series:
  - {series: dstec_ready, values: 1x60}
  - {series: 'dstec_commit_errors_total{cause="fence"}', values: 0+5x60}
  - {series: 'dstec_commit_errors_total{cause="broker"}', values: 0x5 2x24 3+3x30}
  - {series: 'dstec_commit_errors_total{cause="blocked"}', values: 0x40 1x20}
  alert_rule_test:
  - alertname: DstecCommitsFailing
    eval_time: 17m
    exp_alerts: []
  - alertname: DstecCommitsFailing
    eval_time: 50m
    exp_alerts:
    - exp_labels: {severity: critical}
      exp_annotations: {summary: NATS keeps refusing commits. The stream may be full.}
  - alertname: DstecFileBlocked
    eval_time: 30m
    exp_alerts: []
  - alertname: DstecFileBlocked
    eval_time: 45m
    exp_alerts:
    - exp_labels: {severity: warning}
      exp_annotations: {summary: A file cannot be committed. The log event source_error gives the cause.}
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
