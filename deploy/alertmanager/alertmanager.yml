route:
  receiver: on-call
  # One notification for each incident, so that each can be acknowledged and resolved alone.
  group_by: [alertname, fabric, incident]
  group_wait: 5s
  group_interval: 15s
  repeat_interval: 4h
  routes:
    - matchers: ['severity="warning"']
      receiver: repair-queue
      repeat_interval: 24h

# Put your pager and your ticket system here. Until then, alerts show on Alertmanager's own page.
receivers:
  - name: on-call
    webhook_configs:
      - url: http://127.0.0.1:9479/alerts
        send_resolved: true
  - name: repair-queue
    webhook_configs:
      - url: http://127.0.0.1:9479/alerts
        send_resolved: true
