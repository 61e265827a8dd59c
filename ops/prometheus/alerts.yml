# Prometheus rules for mi_hub and mi_mux. Name this file under rule_files, and scrape each --metrics address in a job
# whose name starts with "imip". `imipctl doctor` gives the details behind most of these alerts.
groups:
  - name: imip-ratios
    rules:
      - record: instance:imip_cache_hits:ratio_rate5m
        expr: |
          sum without (outcome) (rate(imip_requests_total{outcome="hit"}[5m]))
          / sum without (outcome) (rate(imip_requests_total{outcome=~"hit|shared|fetched"}[5m]))
      # Mistakes of the asker and the application's own errors are not the fabric's failures.
      - record: instance:imip_request_failures:ratio_rate5m
        expr: |
          sum without (outcome) (rate(imip_requests_total{outcome=~"no_destination|timed_out|overloaded|lost|no_hub"}[5m]))
          / sum without (outcome) (rate(imip_requests_total{outcome!="busy"}[5m]))

  - name: imip
    rules:
      - alert: ImipNodeDown
        expr: up{job=~"imip.*"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer. Start it, or read its log."

      - alert: ImipNodeNotReady
        expr: imip_ready == 0 and imip_draining == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is a mux without a hub, or a hub that is not admitted. Run imipctl doctor."

      - alert: ImipNoMajority
        expr: imip_hubs_reachable * 2 <= imip_hubs_known
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} reaches no majority of the hubs, so it confirms no clean. Bring them back."

      - alert: ImipHubMissing
        expr: max by (job) (imip_hubs_known - imip_hubs_reachable) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Hubs missing: {{ $value }}. Start them, or run imipctl forget for one that is gone for good."

      - alert: ImipUnconfirmedCleans
        expr: imip_unconfirmed_cleans > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has unconfirmed cleans, so old copies may be served. Run imipctl doctor."

      - alert: ImipNotCaching
        expr: imip_lease_state{state!="held"} == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not use its cache: {{ $labels.state }}. Run imipctl doctor."

      - alert: ImipClockSkew
        expr: abs(imip_clock_offset_seconds) >= 3 or ignoring (kind) imip_warnings{kind="skew"} > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The clock of {{ $labels.instance }} differs from a peer's by nearly 5 s or more. Run NTP."

      - alert: ImipDuplicateServer
        expr: imip_warnings{kind="duplicate_server"} > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} sees two muxes with one name. Give each an identity of its own."

      - alert: ImipCertificateExpiresSoon
        expr: imip_certificate_expiry_timestamp_seconds - time() < 30 * 86400 >= 3 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.instance }} has under 30 days left. Run imipctl ca renew; send SIGHUP."

      - alert: ImipCertificateExpiresNow
        expr: imip_certificate_expiry_timestamp_seconds - time() < 3 * 86400
        labels: {severity: critical}
        annotations:
          summary: "The certificate of {{ $labels.instance }} has under 3 days left. Run imipctl ca renew; send SIGHUP."

      - alert: ImipRequestsFail
        expr: instance:imip_request_failures:ratio_rate5m > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Over 5% of requests fail at {{ $labels.instance }}. See imipctl trace --kind error."

      - alert: ImipRequestsSlow
        expr: histogram_quantile(0.99, rate(imip_request_duration_seconds_bucket[5m])) > 2.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One request in 100 takes over 2.5 s at {{ $labels.instance }}. Find the slow server in imipctl top."

      - alert: ImipCleansSlow
        expr: histogram_quantile(0.9, rate(imip_clean_duration_seconds_bucket[5m])) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One clean in 10 takes over 1 s at {{ $labels.instance }}. Look for a node that keeps stalling."

      - alert: ImipRequestsQueue
        expr: imip_queue_length{queue="waiting"} > 100
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Over 100 requests keep waiting at {{ $labels.instance }}. Add mids, or raise their capacity."

      - alert: ImipProxyOwesCleans
        expr: min_over_time(imip_proxy_cleans_owed[2m]) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Writes through {{ $labels.instance }} are not cleaned, so other proxies may serve old pages. Check its mux."

      - alert: ImipProxyWithoutMux
        expr: imip_proxy_mux_up == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} sends every request to the origin. Start its mux."
