global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - rules.yml

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["127.0.0.1:9093"]

# With several fabrics in one Prometheus, give each its --fabric, which labels every series.
scrape_configs:
  - job_name: dropvote-sink
    static_configs:
      - targets: ["127.0.0.1:9470"]
  - job_name: dropvote-stream
    static_configs:
      - targets: ["127.0.0.1:9471"]
  # Optional: silent agents are found from their heartbeats, not from this job.
  - job_name: dropvote-agent
    static_configs:
      - targets: ["127.0.0.1:9472"]
