global:
  scrape_interval: 15s
  scrape_timeout: 14s
  evaluation_interval: 15s

rule_files:
  - rules.yml

alerting:
  alertmanagers:
    - static_configs:
        - targets: [alertmanager:9093]

scrape_configs:
  # The rules and the dashboards rely on this job's name.
  - job_name: wearcast
    # The name resolves to every worker, however many there are.
    dns_sd_configs:
      - names: [worker]
        type: A
        port: 9480
        refresh_interval: 10s
