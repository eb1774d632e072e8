# Add the rule file and the job to your own Prometheus configuration. NmqfeedDown relies on the job's name.
rule_files:
  - alerts.yml

scrape_configs:
  - job_name: nmqfeed
    scrape_interval: 30s
    static_configs:
      - targets: ["127.0.0.1:9388"]
