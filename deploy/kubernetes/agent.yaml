# A node that is short of memory evicts the agent last, since that is when its evidence matters.
apiVersion: scheduling.k8s.io/v1
kind: PriorityClass
metadata:
  name: dropvote-agent
value: 1000000
preemptionPolicy: Never # on a full node it is first in the queue, but displaces no pod of yours
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: dropvote-agent
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: dropvote-agent
  updateStrategy:
    rollingUpdate:
      maxUnavailable: 2% # a rollout stays under the share of silent agents that alerts
  template:
    metadata:
      labels:
        app.kubernetes.io/name: dropvote-agent
        app.kubernetes.io/part-of: dropvote
    spec:
      priorityClassName: dropvote-agent
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      automountServiceAccountToken: false
      enableServiceLinks: false # a Service called dropvote would set DROPVOTE_PORT
      nodeSelector:
        kubernetes.io/os: linux
      tolerations:
        - operator: Exists
      containers:
        - name: agent
          image: dropvote
          args:
            - agent
            - --host=$(NODE_NAME)
            - --listen=[$(NODE_IP)]:9472
            - --tracefs=/host/tracing
            - --netns=/host/netns/*
          env:
            - name: NODE_NAME
              valueFrom:
                fieldRef: {fieldPath: spec.nodeName}
            - name: NODE_IP
              valueFrom:
                fieldRef: {fieldPath: status.hostIP}
          envFrom:
            - configMapRef: {name: dropvote}
            - secretRef: {name: dropvote-kafka, optional: true}
          ports:
            - {name: http, containerPort: 9472}
          readinessProbe:
            httpGet: {path: /metrics, port: http}
            periodSeconds: 30
            timeoutSeconds: 10
          resources:
            requests: {cpu: 20m, memory: 100Mi}
            limits: {cpu: 500m, memory: 256Mi}
          securityContext:
            runAsUser: 0 # owns tracefs, and so needs no capability there
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            seccompProfile: {type: RuntimeDefault}
            capabilities:
              drop: [ALL]
              add:
                - NET_RAW # sends the probes
                - NET_ADMIN # reads conntrack, and sockets' routing marks
                - SYS_ADMIN # enters the pods' networks; to watch the node alone, remove it and --netns
          volumeMounts:
            # Not under /sys, where the runtimes' default AppArmor profile forbids writing.
            - {name: tracing, mountPath: /host/tracing}
            - {name: netns, mountPath: /host/netns, readOnly: true, mountPropagation: HostToContainer}
            - {name: tls, mountPath: /etc/dropvote/tls, readOnly: true}
      volumes:
        - name: tracing
          hostPath: {path: /sys/kernel/tracing, type: Directory}
        - name: netns # where containerd and CRI-O keep each pod's network
          hostPath: {path: /var/run/netns, type: DirectoryOrCreate}
        - name: tls
          secret: {secretName: dropvote-tls, optional: true}
