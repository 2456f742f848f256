# What the release at commit 76790c5 added to release-0.1.0.yaml, read from its tree, in the same
# form. Never edit this to pass a test.
commands:
  demo:
    --scenario: [flock-faint, flock-skewed, flock-uniform, production, production-black-hole, production-demo,
      production-faint, production-healthy, production-very-faint]
    --congest: ['tor3:h9=20']
  agent:
    --fabric: [east]
    --capture: []
    --no-capture: []
    --samples: [0, 10]
  stream:
    --fabric: [east]
    --web-config: [a-file]
  sink:
    --fabric: [east]
    --web-config: [a-file]
    --external-url: ['https://dropvote.example']
    --unconfirmed-after: [60m]
    --critical-drop-rate: [0.1%, '0.001']
    --max-skew: [300]
  top:
    --fabric: [east]
    --algorithm1: []
  explain:
    --fabric: [east]
  maintenance start:
    --reason: [upgrade]
    --for: [1h]
    --until: ['2030-01-01T00:00:00Z']
    --force: []
    --redis: ['redis://127.0.0.1:6379/1']
    --fabric: [east]
  maintenance end:
    --redis: ['redis://127.0.0.1:6379/1']
    --fabric: [east]
  maintenance list:
    --redis: ['redis://127.0.0.1:6379/1']
    --fabric: [east]
    --format: [table, json]
  doctor:
    --fabric: [east]
  replay:
    --fabric: [east]
  simulate:
    --scenario: [flock-faint, flock-skewed, flock-uniform, production, production-black-hole, production-demo,
      production-faint, production-healthy, production-very-faint]
  feed:
    --scenario: [flock-faint, flock-skewed, flock-uniform, production, production-black-hole, production-demo,
      production-faint, production-healthy, production-very-faint]
    --fabric: [east]
  lab:
    --congest: ['tor3:h9=20']
    --fabric: [east]
    --quiet: []
    --leaf-spine: []
extras: []
python:
  dropvote.events:Retransmission: [ts, host, flow, retransmitted, segments=, service=, spurious=,
    rtt=, min_rtt=]
  dropvote.analysis:Analyzer.analyze: [self, evidence, memory=]
  dropvote.events:Sample: [ts, host, flow, hops, segments, weight, rtt=, min_rtt=, service=, wire=,
    uncertain=]
topics:
  dropvote.incidents: [author, clean_segments, devices, drop_rate_history, drop_rate_interval, lost_per_second,
    maintenance, reason, resolution, severity, summary, unconfirmed_at, waiting_for_traffic]
  dropvote.latency-rankings: [clean_segments, congested, empty_paths, epochs, expired_records, lost_per_second,
    paths_unusable, peer_segments, reason, recovering, repaired, samples, segments, unfit_paths]
  dropvote.rankings: [clean_segments, congested, empty_paths, epochs, expired_records, lost_per_second,
    paths_unusable, peer_segments, reason, recovering, repaired, samples, segments, unfit_paths]
  dropvote.retransmissions: [min_rtt, rtt, spurious]
  dropvote.samples: [dport, dst, flow, hops, host, min_rtt, rtt, segments, service, sport, src, ts,
    type, uncertain, v, weight, wire]
  dropvote.verdicts: [reason]
metrics:
  agent: [dropvote_agent_samples_total]
  stream: [dropvote_stream_cpu_seconds_total, dropvote_stream_missing_rights]
  sink: [dropvote_link_congested, dropvote_link_congestion_drop_ratio, dropvote_ranking_samples,
    dropvote_ranking_congested_links, dropvote_ranking_paths_unusable, dropvote_incident_lost_packets_per_second,
    dropvote_incident_waiting_for_traffic, dropvote_maintenance_end_timestamp_seconds, dropvote_sink_info,
    dropvote_sink_missing_right, dropvote_sink_redis_evicted_keys_total]
alerts: [DropvotePathsUnusable, DropvoteEventsLost, DropvoteStreamDegraded]
routes: [/api/maintenance, '/api/flows?q=h1&since=1h']
redis: {}
