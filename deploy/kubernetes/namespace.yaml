apiVersion: v1
kind: Namespace
metadata:
  name: dropvote
  labels:
    # The agent needs the node's network, which only this level allows.
    pod-security.kubernetes.io/enforce: privileged
