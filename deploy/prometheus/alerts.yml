groups:
  - name: ringway
    rules:
      - alert: RingwayDown
        expr: up{job=~"ringway.*"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."

      - alert: RingwayPoolEmpty
        expr: sum by (job, instance, pool) (ringway_upstream_key_share) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No upstream of {{ $labels.pool }} takes keys."

      # This also covers a pool for which DNS has found no upstream, and which
      # so has no key shares to add up.
      - alert: RingwayFailingRequests
        expr: |
          sum by (job, instance, cause) (
            rate(ringway_local_responses_total{code=~"5.."}[5m])
          ) > 0.1
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "Requests fail with {{ $labels.cause }}."

      # An upstream that is being drained is expected to stop.
      - alert: RingwayUpstreamDown
        expr: |
          max by (job, pool, upstream) (
            ringway_upstream_healthy == 0 unless ringway_upstream_draining == 1
          )
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.upstream }} of {{ $labels.pool }} is down."

      # With 160 points, a share strays from its target by 8% (one standard
      # deviation), so even the worst of 1,000 upstreams is well within 40%.
      # Slow start skews every share in its pool.
      - alert: RingwayShareFarFromTarget
        expr: |
          max by (job, pool, upstream) (
            abs(
              ringway_upstream_key_share / (ringway_upstream_target_share > 0)
              - 1
            ) > 0.4
            unless on (job, instance, pool) ringway_upstream_slow_start == 1
          )
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.upstream }} of {{ $labels.pool }} is
            {{ $value | humanizePercentage }} off its target share.
            Raise points_per_weight, or use the placement "balanced".

      # Each replica times slow start by itself, so they differ while it runs.
      - alert: RingwayReplicasDisagree
        expr: |
          max by (job, pool) (ringway_ring_fingerprint)
            != min by (job, pool) (ringway_ring_fingerprint)
          unless on (job, pool) ringway_upstream_slow_start == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: >-
            Replicas place keys of {{ $labels.pool }} differently.
            Compare their files, DNS answers and health checks.

      - alert: RingwayReloadFailed
        expr: ringway_config_last_reload_successful == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.instance }} serves an old configuration,
            and may not survive a restart.

      - alert: RingwayCertificateExpiring
        expr: |
          min by (job, certificate) (
            ringway_certificate_expiry_timestamp_seconds - time()
          ) < 14 * 86400
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.certificate }} has less than 14 days left."

      - alert: RingwayDnsFailing
        expr: increase(ringway_dns_failures_total[2m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Look-ups of {{ $labels.name }} fail."

      - alert: RingwayKubernetesFailing
        expr: increase(ringway_kubernetes_failures_total[2m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The pods of {{ $labels.service }} may be out of date."

      - alert: RingwayStoreDown
        expr: ringway_store_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.instance }} cannot use its store,
            so replicas may place new keys differently.

      # Only on_move = "follow" leaves streams on their key's old upstream for
      # more than a moment.
      - alert: RingwayStreamsOffOwner
        expr: sum by (job, pool) (ringway_streams_off_owner) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: >-
            Keys of {{ $labels.pool }} are split over upstreams.
            Set on_move to "hold" or "close".

      - alert: RingwayUpstreamInDoubt
        expr: ringway_upstream_in_doubt_seconds > 15
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.instance }} has not reached {{ $labels.upstream }}
            for {{ $value | humanizeDuration }}.
            Its sessions move once no replica has reached it for move_after.

      - alert: RingwayHeldKeysMoved
        expr: |
          sum by (job, pool, reason) (
            increase(ringway_held_keys_moved_total{reason!="drain"}[10m])
          ) > 0
        labels: {severity: warning}
        annotations:
          summary: >-
            Held keys of {{ $labels.pool }} have moved ({{ $labels.reason }}),
            so their sessions may be lost.

      - alert: RingwayHeldKeysEvicted
        expr: |
          sum by (job, pool) (
            increase(ringway_held_keys_evicted_total[10m])
          ) > 0
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.pool }} forgets keys before their time.
            Raise max_held_keys, or shorten hold_for.

      - alert: RingwayPanics
        expr: increase(ringway_panics_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has met a bug. Its log says where."
