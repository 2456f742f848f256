route:
  receiver: on-call
  group_by: [alertname, fabric, storm]
  group_wait: 5s
  group_interval: 15s
  repeat_interval: 4h
  routes:
    # One group for each incident, so that each can be acknowledged and resolved alone. It stays
    # the same group when a link's alert gives way to its switch's.
    - matchers: ['incident!=""']
      group_by: [fabric, incident]
      routes:
        - &warnings
          matchers: ['severity="warning"']
          receiver: repair-queue
          repeat_interval: 24h
    - *warnings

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
