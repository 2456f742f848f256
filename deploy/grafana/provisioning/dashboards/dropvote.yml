apiVersion: 1
providers:
  - name: dropvote
    folder: dropvote
    type: file
    options:
      path: /etc/grafana/dashboards
