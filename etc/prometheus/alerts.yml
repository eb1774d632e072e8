groups:
  - name: nmqfeed
    rules:
      - alert: NmqfeedDown
        expr: up{job="nmqfeed"} == 0 or absent(up{job="nmqfeed"})
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: nmqfeed does not answer.
          description: See `journalctl -u nmqfeed`. Products wait in the spool or the inbox meanwhile.

      - alert: NmqfeedUnhealthy
        expr: nmqfeed_healthy == 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: nmqfeed cannot take products in.
          description: /healthz names the cause. Ingest resumes by itself once that is mended.

      - alert: NmqfeedFeedSilent
        expr: time() - nmqfeed_feed_last_arrival_timestamp_seconds > nmqfeed_feed_cadence_seconds + nmqfeed_feed_deadline_seconds
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Nothing is arriving for {{ $labels.feed }}.
          description: Ask the upstream host with notifyme, then look at the local queue and pqact.

      # By final cycles, since a tile that waits for Canadian data is no fault. A silent feed has its own alert.
      - alert: NmqfeedTileMissing
        expr: |
          nmqfeed_tile_final_completeness_ratio < 1
          unless on (job, instance, feed)
          time() - nmqfeed_feed_last_arrival_timestamp_seconds > nmqfeed_feed_cadence_seconds + nmqfeed_feed_deadline_seconds
        for: 12m
        labels: {severity: warning}
        annotations:
          summary: Tile {{ $labels.tile }} of {{ $labels.feed }} has been incomplete for several cycles.
          description: "`nmqfeed status` names the missing products. Check that the request and pqact patterns match them."

      - alert: NmqfeedLatencyRising
        expr: |
          histogram_quantile(0.5, rate(nmqfeed_arrival_latency_seconds_bucket[20m]))
          > 0.8 * nmqfeed_feed_deadline_seconds
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Half of {{ $labels.feed }} arrives near or past its deadline.
          description: Compare `nmqfeed report --from 2h` with an earlier day, and check the link to the upstream host.

      - alert: NmqfeedQuarantineRising
        expr: increase(nmqfeed_files_total{outcome="quarantined"}[30m]) > 5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Files keep being refused.
          description: "`nmqfeed quarantine list` gives the reasons, and `nmqfeed check --pqact` finds options that damage products."

      - alert: NmqfeedCanadianRadarsGone
        expr: nmqfeed_radars{network="canadian"} == 0 and max_over_time(nmqfeed_radars{network="canadian"}[1d]) > 0
        for: 45m
        labels: {severity: warning}
        annotations:
          summary: Tile {{ $labels.tile }} of {{ $labels.feed }} has lost its Canadian radars.
          description: The fault is upstream. Tell users that there is no coverage in the north of this tile.

      - alert: NmqfeedDiskLow
        expr: nmqfeed_disk_free_bytes / nmqfeed_disk_size_bytes < 0.1 and nmqfeed_disk_free_bytes < 200e9
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The archive's disk is nearly full.
          description: Add space, or set retention.min_free and try it with `nmqfeed expire --dry-run`.

      - alert: NmqfeedSubscriberBehind
        expr: nmqfeed_subscriber_lag_seconds > 900
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The subscriber {{ $labels.subscriber }} is more than 15 minutes behind.
          description: /healthz has its last error, and `nmqfeed subscribers list` the event that it is stuck on.
