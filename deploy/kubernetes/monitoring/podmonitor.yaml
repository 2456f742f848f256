apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: dropvote
spec:
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels:
      app.kubernetes.io/part-of: dropvote
  podMetricsEndpoints:
    - port: http
      interval: 15s
      relabelings:
        # The rules merge two sinks by dropping `instance`. With a `pod` label as well, each sink
        # would page, and a restart would resolve an alert and fire it again.
        - {action: replace, sourceLabels: [pod], targetLabel: instance}
        - {action: labeldrop, regex: pod|container|endpoint}
