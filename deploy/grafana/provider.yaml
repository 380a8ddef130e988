apiVersion: 1
providers:
  - name: gridtrack
    type: file
    options:
      path: /etc/grafana/dashboards
