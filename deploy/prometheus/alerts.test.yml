# promtool test rules alerts.test.yml
rule_files: [alerts.yml]

tests:
  - name: a replica that stops answering fires, and other jobs do not
    interval: 1m
    input_series:
      - {series: 'up{job="ringway", instance="r"}', values: 1x4 0x10}
      - {series: 'up{job="node", instance="n"}', values: 0x15}
    alert_rule_test:
      - {alertname: RingwayDown, eval_time: 6m}
      - alertname: RingwayDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical, job: ringway, instance: r}
            exp_annotations: {summary: r does not answer scrapes.}

  - name: a pool is empty once its last upstream has gone
    interval: 1m
    input_series:
      - series: ringway_upstream_key_share{pool="web", upstream="a"}
        values: 0x10
      - series: ringway_upstream_key_share{pool="web", upstream="b"}
        values: 1x4 0x5
    alert_rule_test:
      - {alertname: RingwayPoolEmpty, eval_time: 4m}
      - alertname: RingwayPoolEmpty
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, pool: web}
            exp_annotations: {summary: No upstream of web takes keys.}

  - name: lasting 5xx answers fire, and a burst or clients' mistakes do not
    interval: 1m
    input_series:
      - series: ringway_local_responses_total{code="503", cause="no_upstream"}
        values: 0+60x20
      - series: ringway_local_responses_total{code="502", cause="tls"}
        values: 0x5 900x15
      - series: ringway_local_responses_total{code="404", cause="no_route"}
        values: 0+600x20
    alert_rule_test:
      - alertname: RingwayFailingRequests
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: critical, cause: no_upstream}
            exp_annotations: {summary: Requests fail with no_upstream.}

  - name: a down upstream fires once for all replicas, unless it is drained
    interval: 1m
    input_series:
      - series: ringway_upstream_healthy{instance="r", pool="web", upstream="a"}
        values: 0x5
      - series: ringway_upstream_healthy{instance="s", pool="web", upstream="a"}
        values: 0x5
      - series: ringway_upstream_healthy{pool="web", upstream="b"}
        values: 0x5
      - series: ringway_upstream_draining{pool="web", upstream="b"}
        values: 1x5
    alert_rule_test:
      - {alertname: RingwayUpstreamDown, eval_time: 1m}
      - alertname: RingwayUpstreamDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, pool: web, upstream: a}
            exp_annotations: {summary: a of web is down.}

  - name: the ordinary skew of a ring and an upstream outside it do not fire
    interval: 1m
    input_series:
      - {series: 'ringway_upstream_key_share{upstream="a"}', values: 0.65x60}
      - {series: 'ringway_upstream_target_share{upstream="a"}', values: 0.5x60}
      - {series: 'ringway_upstream_key_share{upstream="b"}', values: 0.35x60}
      - {series: 'ringway_upstream_target_share{upstream="b"}', values: 0.5x60}
      - {series: 'ringway_upstream_key_share{upstream="c"}', values: 0x60}
      - {series: 'ringway_upstream_target_share{upstream="c"}', values: 0x60}
    alert_rule_test:
      - {alertname: RingwayShareFarFromTarget, eval_time: 60m}

  - name: shares far from target fire only after slow start has ended
    interval: 1m
    input_series:
      - series: ringway_upstream_key_share{pool="web", upstream="a"}
        values: 0.75x60
      - series: ringway_upstream_target_share{pool="web", upstream="a"}
        values: 0.5x60
      - series: ringway_upstream_key_share{pool="web", upstream="b"}
        values: 0.25x60
      - series: ringway_upstream_target_share{pool="web", upstream="b"}
        values: 0.5x60
      - series: ringway_upstream_slow_start{pool="web", upstream="b"}
        values: 1x30 0x30
      - series: ringway_upstream_slow_start{pool="other", upstream="b"}
        values: 1x60
    alert_rule_test:
      - {alertname: RingwayShareFarFromTarget, eval_time: 30m}
      - alertname: RingwayShareFarFromTarget
        eval_time: 50m
        exp_alerts:
          - exp_labels: {severity: warning, pool: web, upstream: a}
            exp_annotations:
              summary: >-
                a of web is 50% off its target share.
                Raise points_per_weight, or use the placement "balanced".
          - exp_labels: {severity: warning, pool: web, upstream: b}
            exp_annotations:
              summary: >-
                b of web is 50% off its target share.
                Raise points_per_weight, or use the placement "balanced".

  - name: replicas may differ for a moment, in slow start and between jobs
    interval: 1m
    input_series:
      - series: ringway_ring_fingerprint{job="x", instance="r", pool="web"}
        values: 281474976710655x40
      - series: ringway_ring_fingerprint{job="x", instance="s", pool="web"}
        values: 7x2 281474976710655x6 281474976710654x30
      - series: ringway_upstream_slow_start{job="x", instance="s", pool="web"}
        values: 0x9 1x10 0x20
      - series: ringway_ring_fingerprint{job="y", instance="t", pool="web"}
        values: 9x40
    alert_rule_test:
      - {alertname: RingwayReplicasDisagree, eval_time: 2m}
      - {alertname: RingwayReplicasDisagree, eval_time: 9m}
      - {alertname: RingwayReplicasDisagree, eval_time: 20m}
      - alertname: RingwayReplicasDisagree
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: x, pool: web}
            exp_annotations:
              summary: >-
                Replicas place keys of web differently.
                Compare their files, DNS answers and health checks.

  - name: a failed reload fires until one succeeds
    interval: 1m
    input_series:
      - series: ringway_config_last_reload_successful{instance="r"}
        values: 0x5 1x5
    alert_rule_test:
      - alertname: RingwayReloadFailed
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, instance: r}
            exp_annotations:
              summary: >-
                r serves an old configuration, and may not survive a restart.
      - {alertname: RingwayReloadFailed, eval_time: 6m}

  - name: a certificate fires 14 days before its end
    interval: 1m
    input_series:
      # 14 days and 20 minutes.
      - series: ringway_certificate_expiry_timestamp_seconds{certificate="a"}
        values: 1210800x40
    alert_rule_test:
      - {alertname: RingwayCertificateExpiring, eval_time: 20m}
      - alertname: RingwayCertificateExpiring
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, certificate: a}
            exp_annotations: {summary: a has less than 14 days left.}

  - name: lasting DNS failures fire, and a single one does not
    interval: 1m
    input_series:
      - {series: 'ringway_dns_failures_total{name="a"}', values: 0+7x20}
      - {series: 'ringway_dns_failures_total{name="b"}', values: 0x2 1x18}
    alert_rule_test:
      - alertname: RingwayDnsFailing
        eval_time: 14m
        exp_alerts:
          - exp_labels: {severity: warning, name: a}
            exp_annotations: {summary: Look-ups of a fail.}

  - name: lasting failures of the Kubernetes API fire, and one does not
    interval: 1m
    input_series:
      - series: ringway_kubernetes_failures_total{service="a"}
        values: 0+12x20
      - series: ringway_kubernetes_failures_total{service="b"}
        values: 0x2 1x18
    alert_rule_test:
      - alertname: RingwayKubernetesFailing
        eval_time: 14m
        exp_alerts:
          - exp_labels: {severity: warning, service: a}
            exp_annotations: {summary: The pods of a may be out of date.}

  - name: a store that stays down fires, and a short stall does not
    interval: 1m
    input_series:
      - {series: 'ringway_store_up{instance="r"}', values: 1 0 1 1 0x5}
    alert_rule_test:
      - {alertname: RingwayStoreDown, eval_time: 1m}
      - {alertname: RingwayStoreDown, eval_time: 5m}
      - alertname: RingwayStoreDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, instance: r}
            exp_annotations:
              summary: >-
                r cannot use its store,
                so replicas may place new keys differently.

  - name: a long doubt fires, and a short one does not
    interval: 1m
    input_series:
      - series: ringway_upstream_in_doubt_seconds{instance="r",upstream="a"}
        values: 0 6 0 20
    alert_rule_test:
      - {alertname: RingwayUpstreamInDoubt, eval_time: 1m}
      - alertname: RingwayUpstreamInDoubt
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, instance: r, upstream: a}
            exp_annotations:
              summary: >-
                r has not reached a for 20s.
                Its sessions move once no replica has reached it for move_after.

  - name: keys that move fire, unless a drain moves them
    interval: 1m
    input_series:
      - series: ringway_held_keys_moved_total{pool="web",reason="gone"}
        values: 0 0 7 7
      - series: ringway_held_keys_moved_total{pool="web",reason="drain"}
        values: 0 5 9 9
    alert_rule_test:
      - alertname: RingwayHeldKeysMoved
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, pool: web, reason: gone}
            exp_annotations:
              summary: >-
                Held keys of web have moved (gone),
                so their sessions may be lost.

  - name: streams that stay off their owner fire, and those that end do not
    interval: 1m
    input_series:
      - {series: 'ringway_streams_off_owner{pool="rooms"}', values: 3x20}
      - {series: 'ringway_streams_off_owner{pool="web"}', values: 9x10 0x10}
    alert_rule_test:
      - {alertname: RingwayStreamsOffOwner, eval_time: 10m}
      - alertname: RingwayStreamsOffOwner
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, pool: rooms}
            exp_annotations:
              summary: >-
                Keys of rooms are split over upstreams.
                Set on_move to "hold" or "close".

  - name: evictions fire until 10 minutes after the last
    interval: 1m
    input_series:
      - series: ringway_held_keys_evicted_total{pool="web"}
        values: 0x4 50x20
    alert_rule_test:
      - {alertname: RingwayHeldKeysEvicted, eval_time: 4m}
      - alertname: RingwayHeldKeysEvicted
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, pool: web}
            exp_annotations:
              summary: >-
                web forgets keys before their time.
                Raise max_held_keys, or shorten hold_for.
      - {alertname: RingwayHeldKeysEvicted, eval_time: 20m}

  - name: a single panic fires for 10 minutes
    interval: 1m
    input_series:
      - {series: 'ringway_panics_total{instance="r"}', values: 0x4 1x20}
    alert_rule_test:
      - {alertname: RingwayPanics, eval_time: 4m}
      - alertname: RingwayPanics
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, instance: r}
            exp_annotations: {summary: r has met a bug. Its log says where.}
      - {alertname: RingwayPanics, eval_time: 20m}
