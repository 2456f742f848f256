# dropvote on one Linux machine; docs/deploying.md is the guide.
# Every service shares the machine's network and listens on 127.0.0.1 alone.

x-service: &service
  network_mode: host
  restart: unless-stopped

x-healthcheck: &healthcheck
  interval: 10s
  timeout: 8s
  retries: 6
  start_period: 60s

x-dropvote: &dropvote
  <<: *service
  build: .
  environment: &settings
    DROPVOTE_BROKER: 127.0.0.1:9092
    DROPVOTE_EPOCH: ${DROPVOTE_EPOCH:-30}
    DROPVOTE_TOPOLOGY: ${DROPVOTE_TOPOLOGY:-}
  volumes:
    - ./deploy:/etc/dropvote:ro
  depends_on:
    kafka: {condition: service_healthy}

services:
  kafka:
    <<: *service
    image: apache/kafka:4.1.1
    environment:
      CLUSTER_ID: ZHJvcHZvdGUtY29tcG9zZQ
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://127.0.0.1:9092,CONTROLLER://127.0.0.1:9099
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@127.0.0.1:9099
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_JMX_OPTS: -Djava.awt.headless=true # the default opens a JMX port on every interface
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
      KAFKA_OFFSETS_TOPIC_NUM_PARTITIONS: "4"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
    volumes:
      - kafka:/var/lib/kafka/data
    healthcheck:
      <<: *healthcheck
      test: [CMD, bash, -c, ": > /dev/tcp/127.0.0.1/9092"]

  redis:
    <<: *service
    image: redis:7.2.11-alpine
    command: [redis-server, --bind, 127.0.0.1, --dir, /data, --appendonly, "yes"]
    volumes:
      - redis:/data
    healthcheck:
      <<: *healthcheck
      test: [CMD, redis-cli, -h, 127.0.0.1, ping]

  stream:
    <<: *dropvote
    command: [stream, --listen, "127.0.0.1:9471"]
    healthcheck:
      <<: *healthcheck
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:9471/readyz')"]

  sink:
    <<: *dropvote
    command:
      - sink
      - --redis=redis://127.0.0.1:6379/0
      - --listen=127.0.0.1:9470
      - --history=/var/lib/dropvote/history
    volumes:
      - ./deploy:/etc/dropvote:ro
      - history:/var/lib/dropvote
    depends_on:
      kafka: {condition: service_healthy}
      redis: {condition: service_healthy}
    healthcheck:
      <<: *healthcheck
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:9470/readyz')"]

  prometheus:
    <<: *service
    image: prom/prometheus:v3.5.0
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --web.listen-address=127.0.0.1:9090
    volumes:
      - ./deploy/prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    healthcheck:
      <<: *healthcheck
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:9090/-/ready"]

  alertmanager:
    <<: *service
    image: prom/alertmanager:v0.28.1
    command:
      - --config.file=/etc/alertmanager/alertmanager.yml
      - --storage.path=/alertmanager
      - --web.listen-address=127.0.0.1:9093
      - --cluster.listen-address= # or it would gossip on every interface
    volumes:
      - ./deploy/alertmanager:/etc/alertmanager:ro
      - alertmanager:/alertmanager
    healthcheck:
      <<: *healthcheck
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:9093/-/ready"]

  grafana:
    <<: *service
    image: grafana/grafana:12.2.0
    environment:
      GF_SERVER_HTTP_ADDR: 127.0.0.1
      GF_AUTH_ANONYMOUS_ENABLED: "true" # as a viewer
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
    volumes:
      # One by one: the whole folder would hide the image's own plugins/ and alerting/.
      - ./deploy/grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./deploy/grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    healthcheck:
      <<: *healthcheck
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:3000/api/health"]

  fabric:
    <<: *dropvote
    profiles: [simulated]
    command: [feed, --scenario, demo]

  agent:
    <<: *dropvote
    profiles: [agent]
    command: [agent, --listen, "127.0.0.1:9472", --tracefs, /host/tracing]
    environment:
      <<: *settings
      # No default: the agent refuses to start until it is told where it may send probes.
      DROPVOTE_TRACE_CIDR: ${DROPVOTE_TRACE_CIDR:-}
      DROPVOTE_TRACE_RATE: ${DROPVOTE_TRACE_RATE:-}
    user: root
    cap_drop: [ALL]
    cap_add: [NET_RAW, NET_ADMIN]
    volumes:
      # Not under /sys, where Docker's default AppArmor profile forbids writing.
      - /sys/kernel/tracing:/host/tracing
    healthcheck:
      <<: *healthcheck
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:9472/metrics')"]

volumes:
  kafka:
  redis:
  history:
  prometheus:
  alertmanager:
  grafana:
