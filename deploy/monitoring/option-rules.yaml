# The rules of the components dataset, derive and serve. They are silent for one that is not installed.
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: dstec-dataset
spec:
  groups:
    - name: dstec-dataset
      rules:
        - alert: DstecDatasetDown
          expr: max(job:dstec_installed{job="dstec-dataset"}) unless on () dstec_dataset_lag_seconds
          for: 10m
          labels: {severity: warning}
          annotations:
            summary: The dataset's writer is not running. Start it before the stream's retention runs out.
        - alert: DstecDatasetBehind
          expr: max(dstec_dataset_lag_seconds) > 900
          for: 10m
          labels: {severity: warning}
          annotations:
            summary: The dataset is over 15 minutes behind the stream. Its /readyz gives the cause.
        - alert: DstecDatasetIncomplete
          expr: max(dstec_dataset_incomplete_days) > 0
          for: 10m
          labels: {severity: warning}
          annotations:
            summary: Some days expired before they were written. Backfill those that the log event day_incomplete names.
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: dstec-derive
spec:
  groups:
    - name: dstec-derive
      rules:
        - alert: DstecDeriveDown
          expr: max(job:dstec_installed{job="dstec-derive"}) unless on () dstec_derive_ready
          for: 10m
          labels: {severity: warning}
          annotations:
            summary: dstec derive is not running, so no new data is made.
        - alert: DstecDeriveNotReady
          expr: min(dstec_derive_ready) == 0
          for: 30m
          labels: {severity: warning}
          annotations:
            summary: dstec derive cannot fetch, cannot use what it fetched, or gets no new data. Its /readyz gives the cause.
        - alert: DstecDeriveLate
          expr: max by (satellite) (dstec_derive_data_age_seconds) > 8 * 3600
          for: 30m
          labels: {severity: warning}
          annotations:
            summary: "The newest derived data of {{ $labels.satellite }} is over 8 hours old. Look at the archive's NRT folder."
        - alert: DstecDeriveOrbitsFailing
          expr: max(dstec_derive_orbit_errors) > 0
          for: 3h
          labels: {severity: warning}
          annotations:
            summary: The source of orbits is failing or has refused a request. The warnings of /readyz give the cause.
        - alert: DstecDeriveUnknownBeacon
          expr: sum(increase(dstec_derive_rows_left_out_total{reason="no_position"}[1d])) > 0
          labels: {severity: info}
          annotations:
            summary: Rows of a beacon with no known position are left out. Give --sinex or --skip-beacon.
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: dstec-serve
spec:
  groups:
    - name: dstec-serve
      rules:
        - alert: DstecServeNotReady
          expr: max(job:dstec_installed{job="dstec-serve"}) unless on () dstec_serve_ready == 1
          for: 10m
          labels: {severity: warning}
          annotations:
            summary: No dstec serve is running and able to read its source. Its /readyz gives the cause.
        - alert: DstecServeFailing
          expr: sum(increase(dstec_serve_requests_total{outcome=~"failed|busy"}[15m])) > 0
          for: 30m
          labels: {severity: warning}
          annotations:
            summary: Requests keep failing or being turned away. The log's request_ended events say which.
