# promtool test rules alerts_test.yml
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a restart passes, and an outage fires
    interval: 1m
    input_series:
      - {series: 'up{job="nmqfeed"}', values: 1 0 1 1 0x10}
    alert_rule_test:
      - {eval_time: 3m, alertname: NmqfeedDown, exp_alerts: []}
      - eval_time: 8m
        alertname: NmqfeedDown
        exp_alerts:
          - exp_labels: {job: "nmqfeed", severity: "critical"}
            exp_annotations:
              summary: "nmqfeed does not answer."
              description: "See `journalctl -u nmqfeed`. Products wait in the spool or the inbox meanwhile."

  - name: unhealthy
    interval: 1m
    input_series:
      - {series: 'nmqfeed_healthy', values: 1 0 1 1 0x10}
    alert_rule_test:
      - {eval_time: 3m, alertname: NmqfeedUnhealthy, exp_alerts: []}
      - eval_time: 8m
        alertname: NmqfeedUnhealthy
        exp_alerts:
          - exp_labels: {severity: "critical"}
            exp_annotations:
              summary: "nmqfeed cannot take products in."
              description: "/healthz names the cause. Ingest resumes by itself once that is mended."

  - name: a missing tile fires, until the whole feed goes silent
    interval: 1m
    input_series:
      - {series: 'nmqfeed_feed_cadence_seconds{feed="nmq"}', values: 300x90}
      - {series: 'nmqfeed_feed_deadline_seconds{feed="nmq"}', values: 600x90}
      - {series: 'nmqfeed_feed_last_arrival_timestamp_seconds{feed="nmq"}', values: 0+60x30 1800x60}
      - {series: 'nmqfeed_tile_final_completeness_ratio{feed="nmq",tile="6"}', values: 1x5 0x80}
      - {series: 'nmqfeed_tile_final_completeness_ratio{feed="nmq",tile="7"}', values: 1x19 0.5x4 1x60}
    alert_rule_test:
      - {eval_time: 10m, alertname: NmqfeedTileMissing, exp_alerts: []}
      - eval_time: 24m
        alertname: NmqfeedTileMissing
        exp_alerts:
          - exp_labels: {feed: "nmq", tile: "6", severity: "warning"}
            exp_annotations:
              summary: "Tile 6 of nmq has been incomplete for several cycles."
              description: "`nmqfeed status` names the missing products. Check that the request and pqact patterns match them."
      - {eval_time: 44m, alertname: NmqfeedFeedSilent, exp_alerts: []}
      - eval_time: 50m
        alertname: NmqfeedFeedSilent
        exp_alerts:
          - exp_labels: {feed: "nmq", severity: "critical"}
            exp_annotations:
              summary: "Nothing is arriving for nmq."
              description: "Ask the upstream host with notifyme, then look at the local queue and pqact."
      - {eval_time: 50m, alertname: NmqfeedTileMissing, exp_alerts: []}

  - name: latency goes from under 5 minutes to over 10
    interval: 1m
    input_series:
      - {series: 'nmqfeed_feed_deadline_seconds{feed="nmq"}', values: 600x90}
      - {series: 'nmqfeed_arrival_latency_seconds_bucket{feed="nmq",le="300"}', values: 0+30x30 900x60}
      - {series: 'nmqfeed_arrival_latency_seconds_bucket{feed="nmq",le="600"}', values: 0+30x30 900x60}
      - {series: 'nmqfeed_arrival_latency_seconds_bucket{feed="nmq",le="900"}', values: 0+30x90}
      - {series: 'nmqfeed_arrival_latency_seconds_bucket{feed="nmq",le="+Inf"}', values: 0+30x90}
    alert_rule_test:
      - {eval_time: 30m, alertname: NmqfeedLatencyRising, exp_alerts: []}
      - eval_time: 70m
        alertname: NmqfeedLatencyRising
        exp_alerts:
          - exp_labels: {feed: "nmq", severity: "warning"}
            exp_annotations:
              summary: "Half of nmq arrives near or past its deadline."
              description: "Compare `nmqfeed report --from 2h` with an earlier day, and check the link to the upstream host."

  - name: one bad file passes, and a stream of them fires
    interval: 1m
    input_series:
      - {series: 'nmqfeed_files_total{outcome="quarantined"}', values: 0x5 1x30 1+1x30}
    alert_rule_test:
      - {eval_time: 30m, alertname: NmqfeedQuarantineRising, exp_alerts: []}
      - eval_time: 55m
        alertname: NmqfeedQuarantineRising
        exp_alerts:
          - exp_labels: {outcome: "quarantined", severity: "warning"}
            exp_annotations:
              summary: "Files keep being refused."
              description: "`nmqfeed quarantine list` gives the reasons, and `nmqfeed check --pqact` finds options that damage products."

  - name: only a tile that had Canadian radars can lose them
    interval: 1m
    input_series:
      - {series: 'nmqfeed_radars{feed="nmq",tile="1",network="canadian"}', values: 3x10 0x70}
      - {series: 'nmqfeed_radars{feed="nmq",tile="6",network="canadian"}', values: 0x80}
    alert_rule_test:
      - {eval_time: 45m, alertname: NmqfeedCanadianRadarsGone, exp_alerts: []}
      - eval_time: 60m
        alertname: NmqfeedCanadianRadarsGone
        exp_alerts:
          - exp_labels: {feed: "nmq", tile: "1", network: "canadian", severity: "warning"}
            exp_annotations:
              summary: "Tile 1 of nmq has lost its Canadian radars."
              description: "The fault is upstream. Tell users that there is no coverage in the north of this tile."

  - name: disk
    interval: 1m
    input_series:
      - {series: 'nmqfeed_disk_free_bytes', values: 200x10 50x30}
      - {series: 'nmqfeed_disk_size_bytes', values: 1000x40}
    alert_rule_test:
      - {eval_time: 20m, alertname: NmqfeedDiskLow, exp_alerts: []}
      - eval_time: 30m
        alertname: NmqfeedDiskLow
        exp_alerts:
          - exp_labels: {severity: "warning"}
            exp_annotations:
              summary: "The archive's disk is nearly full."
              description: "Add space, or set retention.min_free and try it with `nmqfeed expire --dry-run`."

  - name: subscriber
    interval: 1m
    input_series:
      - {series: 'nmqfeed_subscriber_lag_seconds{subscriber="gsi"}', values: 0+60x30}
    alert_rule_test:
      - {eval_time: 15m, alertname: NmqfeedSubscriberBehind, exp_alerts: []}
      - eval_time: 25m
        alertname: NmqfeedSubscriberBehind
        exp_alerts:
          - exp_labels: {subscriber: "gsi", severity: "warning"}
            exp_annotations:
              summary: "The subscriber gsi is more than 15 minutes behind."
              description: "/healthz has its last error, and `nmqfeed subscribers list` the event that it is stuck on."
