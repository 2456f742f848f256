# Fill in the image and the settings, then: kubectl apply -k deploy/kubernetes
# Kafka and Redis are yours to provide. docs/deploying.md is the guide.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: dropvote

resources:
  - namespace.yaml
  - agent.yaml
  - stream.yaml
  - sink.yaml
  - rbac.yaml
  # These two need the Prometheus Operator. Without it, remove them.
  - monitoring/podmonitor.yaml
  - monitoring/rules.yaml

images:
  - name: dropvote
    newName: registry.example.net/dropvote
    newTag: 0.1.0

# Any option is a variable here: --trace-rate is DROPVOTE_TRACE_RATE. A change restarts the pods.
configMapGenerator:
  - name: dropvote
    literals:
      - DROPVOTE_BROKER=kafka.example.net:9092
      - DROPVOTE_REDIS=redis://redis.example.net:6379/0
      - DROPVOTE_KUBERNETES=true
      # Where alerts link to: your Ingress, or this address of `kubectl port-forward`.
      - DROPVOTE_EXTERNAL_URL=http://127.0.0.1:9470
      # The agents do not start until these two are set. Give the nodes' and the pods' ranges.
      - DROPVOTE_TRACE_CIDR=
      - DROPVOTE_TRACE_RATE=SEE-DROPVOTE-PLAN
      # - DROPVOTE_TOPOLOGY=/etc/dropvote/topology/topology.json.gz
      # - DROPVOTE_TLS_CA=/etc/dropvote/tls/ca.crt
  # Gzipped, since `kubectl apply` copies each object into an annotation of at most 256 KiB.
  # - name: dropvote-topology
  #   files: [topology.json.gz]
