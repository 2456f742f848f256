# What release 0.1.0 (commit 9bd1839) offered, read from its tree. Never edit this to pass a test.
# An option lists values that it took, or none if it is a switch. A Python name lists its
# parameters, with = after those that had a default. A topic lists its fields.
commands:
  agent:
    --trace-cidr: [127.0.0.0/8]
    --host: [web-1]
    --output: [a-file]
    --broker: ['127.0.0.1:9092']
    --tls: []
    --tls-ca: [a-file]
    --tls-cert: [a-file]
    --tls-key: [a-file]
    --sasl-mechanism: [PLAIN, SCRAM-SHA-256, SCRAM-SHA-512]
    --sasl-username: [web-1]
    --sasl-password-file: [a-file]
    --epoch: [1, 3600]
    --trace-rate: [0.001, 1000]
    --exclude-cidr: [127.0.0.0/8]
    --port: [80-90]
    --exclude-port: [80-90]
    --service: [443=web]
    --vip-cidr: [127.0.0.0/8]
    --vip-map: [a-file]
    --vip-url: ['http://127.0.0.1:8080/vip']
    --vip-timeout: [0.001, 1]
    --conntrack: []
    --no-conntrack: []
    --flow-labels: []
    --no-flow-labels: []
    --spurious: []
    --no-spurious: []
    --rtt-threshold-ms: [1]
    --containers: []
    --netns: [ns-*]
    --source: [auto, tracefs, sock_diag]
    --tracefs: [.]
    --listen: ['127.0.0.1:9092']
  analyze:
    --topology: [a-file]
    --epoch: [1, 3600]
    --method: [likelihood, vote, greedy, binary, integer]
    --top: [1]
    --threshold: [0, 1]
    --adjustment: [exact, ecmp]
    --time-limit: [1]
    --flows: []
    --format: [table, json]
  demo:
    --lab: []
    --epochs: [1]
    --epoch: [1, 3600]
    --format: [table, json]
    --scenario: [demo, demo-one, demo-healthy, healthy, healthy-noisy, healthy-bursty, healthy-noisy-bursty,
      healthy-hot-tor, paper, one-failure, five-failures, ten-failures, thirty-failures, faint, one-heavy,
      noisy, hot-tor, host-links, skewed, uneven-hosts, bursty, silent-hops, silent-switches, unknown-addresses,
      trace-cap, no-heartbeats, switch, black-hole, fleet, million-links]
    --seed: [0]
    --loss: ['agg1:tor2=1%']
    --listen: ['127.0.0.1:9092']
    --test-broker: ['127.0.0.1:9092']
    --test-redis: ['redis://127.0.0.1:6379/1']
  doctor:
    --broker: ['127.0.0.1:9092']
    --tls: []
    --tls-ca: [a-file]
    --tls-cert: [a-file]
    --tls-key: [a-file]
    --sasl-mechanism: [PLAIN, SCRAM-SHA-256, SCRAM-SHA-512]
    --sasl-username: [web-1]
    --sasl-password-file: [a-file]
    --redis: ['redis://127.0.0.1:6379/1']
    --agent: []
    --no-agent: []
    --tracefs: [.]
    --format: [table, json]
  evaluate:
    --list: []
    --epochs: [1]
    --seed: [0]
    --compare: [likelihood, vote, greedy, binary, integer, vote-ecmp]
    --time-limit: [1]
    --plots: [.]
    --format: [table, json]
  explain:
    --host: [web-1]
    --since: [15m]
    --until: [15m]
    --limit: [1, 10000]
    --redis: ['redis://127.0.0.1:6379/1']
    --format: [table, json]
  feed:
    --epochs: [0]
    --epoch: [1, 3600]
    --repair-after: [1]
    --topology-out: [a-file]
    --partitions: [1]
    --scenario: [demo, demo-one, demo-healthy, healthy, healthy-noisy, healthy-bursty, healthy-noisy-bursty,
      healthy-hot-tor, paper, one-failure, five-failures, ten-failures, thirty-failures, faint, one-heavy,
      noisy, hot-tor, host-links, skewed, uneven-hosts, bursty, silent-hops, silent-switches, unknown-addresses,
      trace-cap, no-heartbeats, switch, black-hole, fleet, million-links]
    --list: []
    --seed: [0]
    --failures: [0]
    --drop-rate: [1%, '0.01']
    --where: [between-switches, anywhere, host-to-tor, tor-to-host, tor-to-tier1, tier1-to-tor, tier1-to-tier2,
      tier2-to-tier1, tier1-switch]
    --noise: [1%, '0.01']
    --flows-per-host: [1, 28000]
    --silent-hops: [1%, '0.01']
    --traces-per-host: [0]
    --no-heartbeats: []
    --no-segments: []
    --pods: [1]
    --tors: [1]
    --tier1: [1]
    --tier2: [1]
    --hosts-per-tor: [1]
    --broker: ['127.0.0.1:9092']
    --tls: []
    --tls-ca: [a-file]
    --tls-cert: [a-file]
    --tls-key: [a-file]
    --sasl-mechanism: [PLAIN, SCRAM-SHA-256, SCRAM-SHA-512]
    --sasl-username: [web-1]
    --sasl-password-file: [a-file]
  lab:
    --loss: ['agg1:tor2=1%']
    --duration: [1, 86400]
    --output-dir: [.]
    -o: [.]
    --broker: ['127.0.0.1:9092']
    --epoch: [1, 3600]
    --transfer-rate: [1, 2000]
    --segments: [2, 10000]
    --ipv6: []
    --noisy: []
    --pods: [1, 4]
    --hosts-per-tor: [1, 16]
  plan:
    --topology: [a-file]
    --pods: [1]
    --tors: [1]
    --tier1: [1]
    --tier2: [1]
    --hosts-per-tor: [1]
    --icmp-limit: [1]
    --failures: [1]
    --drop-rate: [1%, '0.01']
    --min-packets: [1]
    --max-packets: [1]
    --format: [table, json]
  replay:
    --partitions: [1]
    --broker: ['127.0.0.1:9092']
    --tls: []
    --tls-ca: [a-file]
    --tls-cert: [a-file]
    --tls-key: [a-file]
    --sasl-mechanism: [PLAIN, SCRAM-SHA-256, SCRAM-SHA-512]
    --sasl-username: [web-1]
    --sasl-password-file: [a-file]
  simulate:
    --output-dir: [.]
    --output: [.]
    -o: [.]
    --epochs: [1]
    --epoch: [1, 3600]
    --start: [0, 50000000000]
    --scenario: [demo, demo-one, demo-healthy, healthy, healthy-noisy, healthy-bursty, healthy-noisy-bursty,
      healthy-hot-tor, paper, one-failure, five-failures, ten-failures, thirty-failures, faint, one-heavy,
      noisy, hot-tor, host-links, skewed, uneven-hosts, bursty, silent-hops, silent-switches, unknown-addresses,
      trace-cap, no-heartbeats, switch, black-hole, fleet, million-links]
    --list: []
    --seed: [0]
    --failures: [0]
    --drop-rate: [1%, '0.01']
    --where: [between-switches, anywhere, host-to-tor, tor-to-host, tor-to-tier1, tier1-to-tor, tier1-to-tier2,
      tier2-to-tier1, tier1-switch]
    --noise: [1%, '0.01']
    --flows-per-host: [1, 28000]
    --silent-hops: [1%, '0.01']
    --traces-per-host: [0]
    --no-heartbeats: []
    --no-segments: []
    --pods: [1]
    --tors: [1]
    --tier1: [1]
    --tier2: [1]
    --hosts-per-tor: [1]
  sink:
    --broker: ['127.0.0.1:9092']
    --tls: []
    --tls-ca: [a-file]
    --tls-cert: [a-file]
    --tls-key: [a-file]
    --sasl-mechanism: [PLAIN, SCRAM-SHA-256, SCRAM-SHA-512]
    --sasl-username: [web-1]
    --sasl-password-file: [a-file]
    --redis: ['redis://127.0.0.1:6379/1']
    --listen: ['127.0.0.1:9092']
    --topology: [a-file]
    --retention: ['90', 15m]
    --flow-retention: ['90', 15m]
    --max-stored-flows: [1]
    --open-after: [1, 1000]
    --close-after: [1, 1000]
    --stale-after: ['90', 15m]
  stream:
    --broker: ['127.0.0.1:9092']
    --tls: []
    --tls-ca: [a-file]
    --tls-cert: [a-file]
    --tls-key: [a-file]
    --sasl-mechanism: [PLAIN, SCRAM-SHA-256, SCRAM-SHA-512]
    --sasl-username: [web-1]
    --sasl-password-file: [a-file]
    --topology: [a-file]
    --epoch: [1, 3600]
    --grace: [0, 3600]
    --max-skew: [1, 1000000000]
    --partitions: [1, 1024]
    --listen: ['127.0.0.1:9092']
    --method: [likelihood, vote, greedy, binary, integer]
    --top: [1]
    --threshold: [0, 1]
    --adjustment: [exact, ecmp]
    --time-limit: [1]
  top:
    --redis: ['redis://127.0.0.1:6379/1']
    --format: [table, json]
    --follow: []
    --once: []
    --latency: []
    --rows: [1]
    --stale-after: ['90', 15m]
  topology import:
    --addresses: [a-file]
    --hosts: [web-*]
    --switches: [web-*]
    --keep-management: []
  topology check:
    --format: [table, json]
extras: [analysis, stream, sink, plots, demo, all, dev]
python:
  dropvote.events:Flow: [src, sport, dst, dport]
  dropvote.events:Retransmission: [ts, host, flow, retransmitted, segments=, service=]
  dropvote.events:Path: [ts, host, flow, hops, service=, wire=, uncertain=]
  dropvote.events:SlowPath: [ts, host, flow, hops, rtt, service=, wire=, uncertain=]
  dropvote.events:Heartbeat: [ts, host, segments=]
  dropvote.events:epoch_of: [ts, length=]
  dropvote.codec:decode_event: [line]
  dropvote.codec:encode_event: [event]
  dropvote.codec:BadEvent: null
  dropvote.eventfiles:read_events: [paths, on_bad]
  dropvote.evidence:Tally: [epoch_start, epoch_end]
  dropvote.evidence:Tally.add: [self, event]
  dropvote.evidence:Tally.evidence: [self]
  dropvote.topology:load_topology: [path]
  dropvote.analysis:Settings: [method=, top=, threshold=, adjustment=, time_limit=]
  dropvote.analysis:Analyzer: [topology, settings=]
  dropvote.analysis:Analyzer.analyze: [self, evidence]
  dropvote.errors:UserError: null
topics:
  dropvote.dead-letters: [offset, partition, payload, reason, topic, type, v]
  dropvote.heartbeats: [host, segments, ts, type, v]
  dropvote.incidents: [candidates, clean_epochs, drop_rate, end, epochs, flows, from, from_port, id, impact,
    kind, last_blamed, link, retransmissions, services, start, status, switch, title, to, to_port, type,
    v]
  dropvote.latency-rankings: [adjusted_votes, algorithm1, background_drop_rate, blamed, blamed_switches,
    candidates, completeness, drop_rate, drop_rate_interval, epoch_end, epoch_start, evidence, flows,
    flows_without_path, from, from_port, heartbeat_hosts, hosts, late_events, links, method, name, other_services,
    partial_paths, refused_events, rejected_events, retransmissions, rtt, services, skewed_events, skewed_hosts,
    switches, time_limit_hit, to, to_port, total_votes, truncated, type, v, votes]
  dropvote.paths: [dport, dst, flow, hops, host, rtt, service, sport, src, ts, type, uncertain, v, wire]
  dropvote.rankings: [adjusted_votes, algorithm1, background_drop_rate, blamed, blamed_switches, candidates,
    completeness, drop_rate, drop_rate_interval, epoch_end, epoch_start, evidence, flows, flows_without_path,
    from, from_port, heartbeat_hosts, hosts, late_events, links, method, name, other_services, partial_paths,
    refused_events, rejected_events, retransmissions, rtt, services, skewed_events, skewed_hosts, switches,
    time_limit_hit, to, to_port, total_votes, truncated, type, v, votes]
  dropvote.retransmissions: [count, dport, dst, flow, host, segments, service, sport, src, ts, type, v]
  dropvote.verdicts: [candidates, dport, dst, epoch_end, epoch_start, flow, from, host, link, noise, path,
    retransmissions, reverse, service, sport, src, switch, to, type, uncertain, v, wire_dst]
metrics:
  agent: [dropvote_agent_seen_total, dropvote_agent_traced_total, dropvote_agent_skipped_total, dropvote_agent_lost_total,
    dropvote_agent_probes_total, dropvote_agent_replies_total, dropvote_agent_published_total, dropvote_agent_queued_events]
  stream: [dropvote_stream_ready, dropvote_stream_events_total, dropvote_stream_missed_events_total, dropvote_stream_lag_records,
    dropvote_stream_busy_seconds_total, dropvote_stream_rebalances_total, dropvote_stream_topology_ok,
    dropvote_stream_rankings_total, dropvote_stream_failed_epochs_total, dropvote_stream_open_epochs,
    dropvote_stream_read_through_timestamp_seconds, dropvote_stream_epoch_delay_seconds, dropvote_stream_last_epoch_delay_seconds,
    dropvote_stream_analysis_seconds, dropvote_stream_skewed_hosts]
  sink: [dropvote_link_votes, dropvote_link_flows, dropvote_link_blamed, dropvote_link_drop_ratio, dropvote_link_service_flows,
    dropvote_switch_votes, dropvote_switch_blamed, dropvote_switch_drop_ratio, dropvote_switch_service_flows,
    dropvote_latency_link_votes, dropvote_latency_link_blamed, dropvote_latency_switch_blamed, dropvote_latency_flows,
    dropvote_background_drop_ratio, dropvote_incident_impact_flows, dropvote_incident_start_timestamp_seconds,
    dropvote_incident_drop_ratio, dropvote_incident_service_flows, dropvote_incidents_open, dropvote_incidents_known,
    dropvote_ranking_age_seconds, dropvote_ranking_timestamp_seconds, dropvote_ranking_stale, dropvote_ranking_flows,
    dropvote_ranking_blamed_links, dropvote_ranking_incomplete, dropvote_hosts_reporting, dropvote_hosts_expected,
    dropvote_hosts_skewed, dropvote_host_silent, dropvote_sink_check_ok, dropvote_sink_topology_ok, dropvote_sink_lag_records,
    dropvote_sink_rejected_records_total]
alerts: [DropvoteBlamedLink, DropvoteBlamedSwitch, DropvotePipelineStale, DropvoteAgentsSilent, DropvoteSinkDegraded]
routes: [/, /api/status, /api/ranking, '/api/epochs?since=1h&limit=5', /api/incidents, '/api/flows?host=h1&since=1h',
  /healthz, /readyz, /metrics]
redis: {'dropvote:ranking:latest': string, 'dropvote:ranking:EPOCH': string, 'dropvote:ranking:epochs': zset,
  'dropvote:incidents': string, 'dropvote:flows:EPOCH': hash, 'dropvote:flows:epochs': zset}
