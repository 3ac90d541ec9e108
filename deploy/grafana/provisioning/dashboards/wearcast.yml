apiVersion: 1
providers:
  - name: wearcast
    folder: Wearcast
    type: file
    options:
      path: /etc/grafana/dashboards
