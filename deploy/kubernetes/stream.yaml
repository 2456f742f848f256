apiVersion: apps/v1
kind: Deployment
metadata:
  name: dropvote-stream
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: dropvote-stream
  template:
    metadata:
      labels:
        app.kubernetes.io/name: dropvote-stream
        app.kubernetes.io/part-of: dropvote
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: dropvote-stream
      containers:
        - name: stream
          image: dropvote
          args: [stream, "--listen=0.0.0.0:9471"] # with IPv6 alone, [::]:9471
          envFrom:
            - configMapRef: {name: dropvote}
            - secretRef: {name: dropvote-kafka, optional: true}
          ports:
            - {name: http, containerPort: 9471}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 20
            timeoutSeconds: 10
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            timeoutSeconds: 10
          resources: # docs/benchmarks.md has the cost of a large fleet
            requests: {cpu: 250m, memory: 512Mi}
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
      volumes:
        - name: topology
          configMap: {name: dropvote-topology, optional: true}
        - name: tls
          secret: {secretName: dropvote-tls, optional: true}
        - name: tmp
          emptyDir: {sizeLimit: 64Mi}
