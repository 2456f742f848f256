# Each replica keeps a whole history, on a volume of its own.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: dropvote-sink
spec:
  replicas: 2
  serviceName: dropvote-sink
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app.kubernetes.io/name: dropvote-sink
  template:
    metadata:
      labels:
        app.kubernetes.io/name: dropvote-sink
        app.kubernetes.io/part-of: dropvote
    spec:
      serviceAccountName: dropvote-sink
      securityContext: {fsGroup: 10001, fsGroupChangePolicy: OnRootMismatch}
      enableServiceLinks: false
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: dropvote-sink
      containers:
        - name: sink
          image: dropvote
          args:
            - sink
            - --listen=0.0.0.0:9470 # with IPv6 alone, [::]:9470
            - --history=/var/lib/dropvote/history
          envFrom:
            - configMapRef: {name: dropvote}
            - secretRef: {name: dropvote-kafka, optional: true}
            - secretRef: {name: dropvote-redis, optional: true}
          ports:
            - {name: http, containerPort: 9470}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 20
            timeoutSeconds: 10
          # Not /readyz: while Kafka is away, the page must stay up to say so.
          readinessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 10
          resources:
            requests: {cpu: 100m, memory: 512Mi}
            limits: {cpu: "2", memory: 2Gi}
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            seccompProfile: {type: RuntimeDefault}
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: topology, mountPath: /etc/dropvote/topology, readOnly: true}
            - {name: tls, mountPath: /etc/dropvote/tls, readOnly: true}
            - {name: tmp, mountPath: /tmp}
            - {name: history, mountPath: /var/lib/dropvote}
      volumes:
        - name: topology
          configMap: {name: dropvote-topology, optional: true}
        - name: tls
          secret: {secretName: dropvote-tls, optional: true}
        - name: tmp
          emptyDir: {sizeLimit: 64Mi}
  volumeClaimTemplates:
    - metadata: {name: history}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 25Gi} # --history-limit is 20GB
---
apiVersion: v1
kind: Service
metadata:
  name: dropvote-sink
spec:
  selector:
    app.kubernetes.io/name: dropvote-sink
  ports:
    - {name: http, port: 9470, targetPort: http}
