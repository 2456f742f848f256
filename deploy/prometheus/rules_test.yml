# promtool test rules deploy/prometheus/rules_test.yml
rule_files: [rules.yml]
evaluation_interval: 1m

tests:
  - name: stragglers, congestion and maintenance page nobody
    interval: 1m
    input_series:
      - {series: dropvote_ranking_stale, values: 0x20}
      - {series: dropvote_incidents_known, values: 1x20}
      - {series: dropvote_hosts_expected, values: 100x20}
      - {series: dropvote_hosts_reporting, values: 97x20}
      - {series: 'dropvote_host_silent{host="h7"}', values: 1x20}
      - {series: 'dropvote_link_blamed{from="agg1", to="tor2"}', values: _x18 1}
      - {series: 'dropvote_sink_check_ok{check="kafka"}', values: 1x20}
      - {series: 'dropvote_link_congested{from="agg1", to="tor3"}', values: 1x20}
      - {series: dropvote_ranking_paths_unusable, values: 0x9 1 0x9}
      - {series: dropvote_stream_events_total, values: 0+10000x20}
      - {series: 'dropvote_stream_missed_events_total{reason="late"}', values: 0+5x20}
      - {series: 'dropvote_ranking_incomplete{reason="late_events"}', values: 3x20}
      - {series: dropvote_ranking_flows, values: 50x20}
      - {series: dropvote_sink_redis_evicted_keys_total, values: 7x20}
      - series: dropvote_incident_impact_flows{incident="1-c", kind="link", severity="critical", maintenance="true"}
        values: 61x20
      - series: dropvote_incident_impact_flows{incident="1-d", kind="switch", severity="critical", maintenance="true"}
        values: 61x20
    promql_expr_test:
      - {expr: "count_over_time(ALERTS[20m])", eval_time: 20m, exp_samples: []}

  - name: two sinks give one alert that names ports and services, and the repair resolves it
    interval: 1m
    input_series:
      - {series: dropvote_incidents_known, values: 1x10}
      - series: dropvote_incident_impact_flows{instance="a", incident="1-a", kind="link", title="agg1 (swp2) -> tor2 (swp49)"}
        values: 61x4 stale
      - series: dropvote_incident_impact_flows{instance="b", incident="1-a", kind="link", title="agg1 (swp2) -> tor2 (swp49)"}
        values: 61x4 stale
      - {series: 'dropvote_incident_lost_packets_per_second{incident="1-a"}', values: 12.5x4}
      - {series: 'dropvote_incident_drop_ratio{incident="1-a"}', values: 0.004x4}
      - {series: 'dropvote_incident_service_flows{incident="1-a", service="web"}', values: 9x4}
      - {series: 'dropvote_incident_service_flows{incident="1-a", service="db"}', values: 3x4}
      - {series: 'dropvote_incident_workload_flows{incident="1-a", workload="shop/checkout"}', values: 7x4}
    alert_rule_test:
      - alertname: DropvoteBlamedLink
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, incident: 1-a, kind: link, title: agg1 (swp2) -> tor2 (swp49)}
            exp_annotations:
              summary: Link agg1 (swp2) -> tor2 (swp49) is dropping packets
              description: "It hits about 61 flows an epoch. It drops about 0.4% of packets. It loses about 12.5 packets a second. Services hit: db, web. Workloads hit: shop/checkout."
              incident_url: http://127.0.0.1:9470/incidents/1-a
              runbook_url: &blamedlink http://127.0.0.1:9470/runbook#dropvoteblamedlink
              runbook: *blamedlink
      - {alertname: DropvoteBlamedLink, eval_time: 5m, exp_alerts: []}

  - name: a fault's alert outlives its sink, whatever another fabric's sink says
    interval: 1m
    input_series:
      - {series: 'dropvote_incidents_known{fabric="east"}', values: 1x4 stale _x54 0 1x5}
      - {series: 'dropvote_ranking_stale{fabric="east"}', values: 0x4 stale _x54 0x6}
      - {series: 'dropvote_sink_info{fabric="east", url="https://east.example"}', values: 1x4 stale}
      - {series: 'dropvote_sink_info{fabric="west", url="https://west.example"}', values: 1x70}
      - {series: 'dropvote_incidents_known{fabric="west"}', values: 1x70}
      - {series: 'dropvote_ranking_stale{fabric="west"}', values: 0x70}
      - series: dropvote_incident_impact_flows{fabric="east", incident="1-b", kind="switch", switch="agg5"}
        values: 200x4 stale
    alert_rule_test:
      - alertname: DropvoteBlamedSwitch
        eval_time: 60m
        exp_alerts:
          - exp_labels: {severity: critical, fabric: east, incident: 1-b, kind: switch, switch: agg5}
            exp_annotations:
              summary: Switch agg5 is dropping packets on several ports
              description: It hits about 200 flows an epoch.
              incident_url: https://east.example/incidents/1-b
              runbook_url: &switch https://east.example/runbook#dropvoteblamedswitch
              runbook: *switch
      - alertname: DropvotePipelineStale
        eval_time: 59m
        exp_alerts:
          - exp_labels: {severity: critical, fabric: east}
            exp_annotations:
              summary: &stale "dropvote has no fresh ranking: the state of the fabric is unknown"
              description: &unwatched >-
                The sink, the stream, Kafka or every agent is down. No new fault will page, and
                alerts for known faults keep firing, until rankings are back. Check /readyz on the sink,
                then on the stream, then run `dropvote doctor` on a host.
              runbook_url: &east https://east.example/runbook#dropvotepipelinestale
              runbook: *east
      - {alertname: DropvoteBlamedSwitch, eval_time: 61m, exp_alerts: []}
      - {alertname: DropvotePipelineStale, eval_time: 61m, exp_alerts: []}

  - name: a sink that never started pages
    interval: 1m
    alert_rule_test:
      - alertname: DropvotePipelineStale
        eval_time: 2m
        exp_alerts: &no_sink
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: *stale
              description: *unwatched
              runbook_url: &pipelinestale http://127.0.0.1:9470/runbook#dropvotepipelinestale
              runbook: *pipelinestale

  - name: blame that wavers between a link and its switch changes the alert once
    interval: 1m
    input_series:
      - {series: dropvote_incidents_known, values: 1x9}
      - series: dropvote_incident_impact_flows{incident="1-a", kind="link", title="a -> b"}
        values: 5 stale _ _ 8 stale _ stale
      - series: dropvote_incident_impact_flows{incident="1-a", kind="link", title="a <-> b"}
        values: _ 6 stale
      - series: dropvote_incident_impact_flows{incident="1-a", kind="switch", title="a"}
        values: _ _ 7 7 stale 9 stale
    promql_expr_test:
      - expr: &alerting dropvote:incident:alerting
        eval_time: 1m
        exp_samples:
          - {labels: 'dropvote:incident:alerting{incident="1-a", kind="link", title="a -> b"}', value: 6}
      - expr: *alerting
        eval_time: 4m
        exp_samples:
          - {labels: 'dropvote:incident:alerting{incident="1-a", kind="switch", title="a"}', value: 8}
      - {expr: *alerting, eval_time: 6m, exp_samples: []}

  - name: the hosts of a dead switch are not also silent agents
    interval: 1m
    input_series:
      - {series: dropvote_hosts_expected, values: 100x9}
      - {series: dropvote_hosts_reporting, values: 100 80x8}
      - {series: dropvote_hosts_down, values: 0 20x8}
    alert_rule_test:
      - {alertname: DropvoteAgentsSilent, eval_time: 5m, exp_alerts: []}

  - name: some agents go silent, and then all
    interval: 1m
    input_series:
      - {series: dropvote_ranking_stale, values: 0x9 1x9}
      - {series: dropvote_hosts_expected, values: 16x19}
      - {series: dropvote_hosts_reporting, values: 16 14x18}
      - {series: 'dropvote_host_silent{host="h3"}', values: _ 1x18}
      - {series: 'dropvote_host_silent{host="h4"}', values: _ 1x18}
      - {series: 'dropvote_sink_check_ok{check="kafka"}', values: 1x19}
    alert_rule_test:
      - alertname: DropvoteAgentsSilent
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Agents are silent on 2 of the hosts, including h3, h4
              description: Drops on these hosts' flows go unseen.
              runbook_url: &agentssilent http://127.0.0.1:9470/runbook#dropvoteagentssilent
              runbook: *agentssilent
      - alertname: DropvoteAgentsSilent
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Agents are silent on 16 of the hosts, including h3, h4
              description: Drops on these hosts' flows go unseen.
              runbook_url: *agentssilent
              runbook: *agentssilent
      - alertname: DropvotePipelineStale
        eval_time: 12m
        exp_alerts: *no_sink

  - name: a sink with a broken topology file warns
    interval: 1m
    input_series:
      - {series: 'dropvote_sink_topology_ok{instance="a"}', values: 0x10}
    alert_rule_test:
      - alertname: DropvoteSinkDegraded
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, check: topology}
            exp_annotations:
              summary: The sink at a fails its topology check
              description: Its log gives the cause.
              runbook_url: &sinkdegraded http://127.0.0.1:9470/runbook#dropvotesinkdegraded
              runbook: *sinkdegraded

  - name: a faint fault is a warning, which says when it waits for traffic
    interval: 1m
    input_series:
      - series: dropvote_incident_impact_flows{incident="1-a", kind="link", title="a -> b", severity="warning"}
        values: 2x4
      - {series: 'dropvote_incident_waiting_for_traffic{incident="1-a"}', values: 1x4}
    alert_rule_test:
      - alertname: DropvoteBlamedLink
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: dropvote-warnings, incident: 1-a, kind: link, title: a -> b}
            exp_annotations:
              summary: Link a -> b is dropping packets
              description: >-
                It is no longer blamed, and waits for traffic to confirm a repair: unless that comes,
                this alert will end without one. It hits about 2 flows an epoch.
              incident_url: http://127.0.0.1:9470/incidents/1-a
              runbook_url: *blamedlink
              runbook: *blamedlink

  - name: a sink's alert names the right that it lacks
    interval: 1m
    input_series:
      - {series: 'dropvote_sink_check_ok{instance="a", check="kafka"}', values: 0x10}
      - {series: 'dropvote_sink_missing_right{instance="a", right="Read on the topic t"}', values: 1x10}
    alert_rule_test:
      - alertname: DropvoteSinkDegraded
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, check: kafka}
            exp_annotations:
              summary: The sink at a fails its kafka check
              description: Kafka denies it Read on the topic t. Its log gives the cause.
              runbook_url: *sinkdegraded
              runbook: *sinkdegraded

  - name: each way of going blind warns, for its own fabric
    interval: 1m
    input_series:
      - {series: dropvote_ranking_stale, values: 0x10}
      - {series: 'dropvote_ranking_paths_unusable{fabric="a"}', values: 0 1 1 1 0 1x5}
      - {series: 'dropvote_stream_events_total{fabric="a"}', values: 0+10000x10}
      - {series: 'dropvote_stream_events_total{fabric="b"}', values: 0+1000000x10}
      - {series: 'dropvote_stream_missed_events_total{fabric="a", reason="late"}', values: 0+20x10}
      - {series: 'dropvote_stream_missed_events_total{fabric="b", reason="late"}', values: 0+20x10}
      - {series: 'dropvote_stream_missed_events_total{fabric="b", reason="expired"}', values: 0x5 1x4}
      - {series: 'dropvote_agent_lost_total{fabric="a", reason="queue_full"}', values: 0+20x10}
      - {series: 'dropvote_stream_failed_epochs_total{fabric="b"}', values: 0x5 1x4}
      - {series: 'dropvote_sink_rejected_records_total{fabric="b"}', values: 0x5 1x4}
      - {series: 'dropvote_ranking_incomplete{fabric="c", reason="refused_events"}', values: 9x10}
      - {series: 'dropvote_hosts_expected{fabric="c"}', values: 100x10}
      - {series: 'dropvote_ranking_flows{fabric="c"}', values: 50x10}
      - {series: 'dropvote_stream_missing_rights{fabric="a"}', values: 1x10}
      - {series: 'dropvote_stream_ready{fabric="b"}', values: 0x10}
      - {series: 'dropvote_stream_topology_ok{fabric="b"}', values: 0x10}
      - {series: 'dropvote_sink_redis_evicted_keys_total{fabric="c"}', values: 0 3x9}
    promql_expr_test:
      - expr: group by (alertname, fabric, reason, check) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="DropvotePathsUnusable", fabric="a"}', value: 1}
          - {labels: '{alertname="DropvoteEventsLost", fabric="a", reason="late"}', value: 1}
          - {labels: '{alertname="DropvoteEventsLost", fabric="a", reason="agent_queue_full"}', value: 1}
          - {labels: '{alertname="DropvoteEventsLost", fabric="b", reason="expired"}', value: 1}
          - {labels: '{alertname="DropvoteEventsLost", fabric="b", reason="failed_epoch"}', value: 1}
          - {labels: '{alertname="DropvoteEventsLost", fabric="b", reason="bad_result"}', value: 1}
          - {labels: '{alertname="DropvoteEventsLost", fabric="c", reason="refused"}', value: 1}
          - {labels: '{alertname="DropvoteStreamDegraded", fabric="a", check="rights"}', value: 1}
          - {labels: '{alertname="DropvoteStreamDegraded", fabric="b", check="ready"}', value: 1}
          - {labels: '{alertname="DropvoteStreamDegraded", fabric="b", check="topology"}', value: 1}
          - {labels: '{alertname="DropvoteSinkDegraded", fabric="c", check="eviction"}', value: 1}
