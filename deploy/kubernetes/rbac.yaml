# The sink reads pods and Services, to name the ends of flows. It changes nothing.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: dropvote-sink
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: dropvote-sink
rules:
  - apiGroups: [""]
    resources: [pods, services]
    verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: dropvote-sink
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: dropvote-sink}
subjects:
  - {kind: ServiceAccount, name: dropvote-sink, namespace: dropvote}
