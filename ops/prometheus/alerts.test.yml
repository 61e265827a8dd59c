# For `promtool test rules`. In each test the node "bad" must raise the alert, and "good" must not.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a short restart is no outage
    interval: 1m
    input_series:
      - {series: 'up{instance="bad", job="imip"}', values: 0x5}
      - {series: 'up{instance="good", job="imip"}', values: 1 1 0 0 1 1}
    alert_rule_test:
      - alertname: ImipNodeDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad, job: imip}
            exp_annotations:
              summary: "bad does not answer. Start it, or read its log."

  - name: a node that drains is not meant to be ready
    interval: 1m
    input_series:
      - {series: 'imip_ready{instance="bad"}', values: 0x5}
      - {series: 'imip_draining{instance="bad"}', values: 0x5}
      - {series: 'imip_ready{instance="good"}', values: 0x5}
      - {series: 'imip_draining{instance="good"}', values: 1x5}
    alert_rule_test:
      - alertname: ImipNodeNotReady
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad}
            exp_annotations:
              summary: "bad is a mux without a hub, or a hub that is not admitted. Run imipctl doctor."

  - name: half is no majority, and missing hubs make one alert
    interval: 1m
    input_series:
      - {series: 'imip_hubs_known{instance="bad", job="imip"}', values: 2x9}
      - {series: 'imip_hubs_reachable{instance="bad", job="imip"}', values: 1x9}
      - {series: 'imip_hubs_known{instance="good", job="imip"}', values: 3x9}
      - {series: 'imip_hubs_reachable{instance="good", job="imip"}', values: 2x9}
    alert_rule_test:
      - alertname: ImipNoMajority
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad, job: imip}
            exp_annotations:
              summary: "bad reaches no majority of the hubs, so it confirms no clean. Bring them back."
      - {alertname: ImipHubMissing, eval_time: 4m, exp_alerts: []}
      - alertname: ImipHubMissing
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: imip}
            exp_annotations:
              summary: "Hubs missing: 1. Start them, or run imipctl forget for one that is gone for good."

  - name: unconfirmed cleans that last
    interval: 1m
    input_series:
      - {series: 'imip_unconfirmed_cleans{instance="bad"}', values: 1x3}
      - {series: 'imip_unconfirmed_cleans{instance="good"}', values: 0 0 1 0}
    alert_rule_test:
      - alertname: ImipUnconfirmedCleans
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad}
            exp_annotations:
              summary: "bad has unconfirmed cleans, so old copies may be served. Run imipctl doctor."

  - name: a cache without a lease
    interval: 1m
    input_series:
      - {series: 'imip_lease_state{instance="bad", state="no_lease"}', values: 1x5}
      - {series: 'imip_lease_state{instance="good", state="held"}', values: 1x5}
      - {series: 'imip_lease_state{instance="good", state="no_lease"}', values: 0x5}
    alert_rule_test:
      - alertname: ImipNotCaching
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, state: no_lease}
            exp_annotations:
              summary: "bad does not use its cache: no_lease. Run imipctl doctor."

  - name: a clock that is behind makes one alert
    interval: 1m
    input_series:
      - {series: 'imip_clock_offset_seconds{instance="bad"}', values: -6 -6 -6 -6}
      - {series: 'imip_warnings{instance="bad", kind="skew"}', values: 1x3}
      - {series: 'imip_clock_offset_seconds{instance="good"}', values: 2.9 2.9 2.9 2.9}
    alert_rule_test:
      - alertname: ImipClockSkew
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations:
              summary: "The clock of bad differs from a peer's by nearly 5 s or more. Run NTP."

  - name: peers that are refused at their hello
    interval: 1m
    input_series:
      - {series: 'imip_clock_offset_seconds{instance="bad"}', values: 0x3}
      - {series: 'imip_warnings{instance="bad", kind="skew"}', values: 1x3}
      - {series: 'imip_warnings{instance="bad", kind="duplicate_server"}', values: 1x3}
      - {series: 'imip_warnings{instance="good", kind="other"}', values: 1x3}
    alert_rule_test:
      - alertname: ImipClockSkew
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, kind: skew}
            exp_annotations:
              summary: "The clock of bad differs from a peer's by nearly 5 s or more. Run NTP."
      - alertname: ImipDuplicateServer
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, kind: duplicate_server}
            exp_annotations:
              summary: "bad sees two muxes with one name. Give each an identity of its own."

  - name: a certificate goes from warning to critical three days ahead
    interval: 1m
    input_series:
      - {series: 'imip_certificate_expiry_timestamp_seconds{instance="bad"}', values: 259320x5}
      - {series: 'imip_certificate_expiry_timestamp_seconds{instance="good"}', values: 2600000x5}
    alert_rule_test:
      - alertname: ImipCertificateExpiresSoon
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations:
              summary: "The certificate of bad has under 30 days left. Run imipctl ca renew; send SIGHUP."
      - {alertname: ImipCertificateExpiresNow, eval_time: 1m, exp_alerts: []}
      - {alertname: ImipCertificateExpiresSoon, eval_time: 4m, exp_alerts: []}
      - alertname: ImipCertificateExpiresNow
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad}
            exp_annotations:
              summary: "The certificate of bad has under 3 days left. Run imipctl ca renew; send SIGHUP."

  - name: the application's errors are neither failures nor misses
    interval: 1m
    input_series:
      - {series: 'imip_requests_total{instance="bad", outcome="fetched"}', values: 0+900x15}
      - {series: 'imip_requests_total{instance="bad", outcome="timed_out"}', values: 0+100x15}
      - {series: 'imip_requests_total{instance="good", outcome="hit"}', values: 0+900x15}
      - {series: 'imip_requests_total{instance="good", outcome="fetched"}', values: 0+300x15}
      - {series: 'imip_requests_total{instance="good", outcome="timed_out"}', values: 0+10x15}
      - {series: 'imip_requests_total{instance="good", outcome="application_error"}', values: 0+600x15}
    alert_rule_test:
      - alertname: ImipRequestsFail
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad}
            exp_annotations:
              summary: "Over 5% of requests fail at bad. See imipctl trace --kind error."
    promql_expr_test:
      - expr: round(instance:imip_cache_hits:ratio_rate5m * 100)
        eval_time: 10m
        exp_samples: [{labels: '{instance="good"}', value: 75}]

  - name: slow requests
    interval: 1m
    input_series:
      - {series: 'imip_request_duration_seconds_bucket{instance="bad", le="2.5"}', values: 0+50x20}
      - {series: 'imip_request_duration_seconds_bucket{instance="bad", le="10.0"}', values: 0+100x20}
      - {series: 'imip_request_duration_seconds_bucket{instance="bad", le="+Inf"}', values: 0+100x20}
      - {series: 'imip_request_duration_seconds_bucket{instance="good", le="2.5"}', values: 0+100x20}
      - {series: 'imip_request_duration_seconds_bucket{instance="good", le="10.0"}', values: 0+100x20}
      - {series: 'imip_request_duration_seconds_bucket{instance="good", le="+Inf"}', values: 0+100x20}
    alert_rule_test:
      - alertname: ImipRequestsSlow
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations:
              summary: "One request in 100 takes over 2.5 s at bad. Find the slow server in imipctl top."

  - name: slow cleans
    interval: 1m
    input_series:
      - {series: 'imip_clean_duration_seconds_bucket{instance="bad", le="1.0"}', values: 0+50x20}
      - {series: 'imip_clean_duration_seconds_bucket{instance="bad", le="10.0"}', values: 0+100x20}
      - {series: 'imip_clean_duration_seconds_bucket{instance="bad", le="+Inf"}', values: 0+100x20}
      - {series: 'imip_clean_duration_seconds_bucket{instance="good", le="1.0"}', values: 0+100x20}
      - {series: 'imip_clean_duration_seconds_bucket{instance="good", le="10.0"}', values: 0+100x20}
      - {series: 'imip_clean_duration_seconds_bucket{instance="good", le="+Inf"}', values: 0+100x20}
    alert_rule_test:
      - alertname: ImipCleansSlow
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations:
              summary: "One clean in 10 takes over 1 s at bad. Look for a node that keeps stalling."

  - name: requests that wait, not requests in hand
    interval: 1m
    input_series:
      - {series: 'imip_queue_length{instance="bad", queue="waiting"}', values: 101x9}
      - {series: 'imip_queue_length{instance="good", queue="requests"}', values: 500x9}
    alert_rule_test:
      - alertname: ImipRequestsQueue
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, queue: waiting}
            exp_annotations:
              summary: "Over 100 requests keep waiting at bad. Add mids, or raise their capacity."

  - name: a proxy that has lost its mux, and one that is only busy
    interval: 1m
    input_series:
      - {series: 'imip_proxy_mux_up{instance="bad"}', values: 0x9}
      - {series: 'imip_proxy_mux_up{instance="good"}', values: 1x9}
      - {series: 'imip_proxy_cleans_owed{instance="bad"}', values: 3x9}
      - {series: 'imip_proxy_cleans_owed{instance="good"}', values: 0 1 0 2 0 1 0 1}
    alert_rule_test:
      - alertname: ImipProxyWithoutMux
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations:
              summary: "bad sends every request to the origin. Start its mux."
      - alertname: ImipProxyOwesCleans
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, instance: bad}
            exp_annotations:
              summary: "Writes through bad are not cleaned, so other proxies may serve old pages. Check its mux."
