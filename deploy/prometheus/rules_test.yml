# promtool test rules deploy/prometheus/rules_test.yml
rule_files: [rules.yml]
evaluation_interval: 1m

tests:
  - name: a healthy fabric pages nobody
    interval: 1m
    input_series:
      - {series: dropvote_ranking_stale, values: 0x20}
      - {series: dropvote_incidents_known, values: 1x20}
      - {series: dropvote_hosts_expected, values: 100x20}
      - {series: dropvote_hosts_reporting, values: 97x20}
      - {series: 'dropvote_host_silent{host="h7"}', values: 1x20}
      - {series: 'dropvote_link_blamed{from="agg1", to="tor2"}', values: _x18 1}
      - {series: 'dropvote_sink_check_ok{check="kafka"}', values: 1x20}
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
      - {series: 'dropvote_incident_drop_ratio{incident="1-a"}', values: 0.004x4}
      - {series: 'dropvote_incident_service_flows{incident="1-a", service="web"}', values: 9x4}
      - {series: 'dropvote_incident_service_flows{incident="1-a", service="db"}', values: 3x4}
    alert_rule_test:
      - alertname: DropvoteBlamedLink
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, incident: 1-a, kind: link, title: agg1 (swp2) -> tor2 (swp49)}
            exp_annotations:
              summary: Link agg1 (swp2) -> tor2 (swp49) is dropping packets
              description: "It hits about 61 flows an epoch. It drops about 0.4% of packets. Services hit: db, web."
              runbook: docs/runbook.md#dropvoteblamedlink
      - {alertname: DropvoteBlamedLink, eval_time: 5m, exp_alerts: []}

  - name: a fault's alert outlives its sink, whatever another fabric's sink says
    interval: 1m
    input_series:
      - {series: 'dropvote_incidents_known{fabric="east"}', values: 1x4 stale _x54 0 1x5}
      - {series: 'dropvote_ranking_stale{fabric="east"}', values: 0x4 stale _x54 0x6}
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
              runbook: docs/runbook.md#dropvoteblamedswitch
      - alertname: DropvotePipelineStale
        eval_time: 59m
        exp_alerts:
          - exp_labels: {severity: critical, fabric: east}
            exp_annotations: &stale
              summary: "dropvote has no fresh ranking: the state of the fabric is unknown"
              description: >-
                The sink, the stream, Kafka or every agent is down. No new fault will page, and
                alerts for known faults keep firing, until rankings are back.
              runbook: docs/runbook.md#dropvotepipelinestale
      - {alertname: DropvoteBlamedSwitch, eval_time: 61m, exp_alerts: []}
      - {alertname: DropvotePipelineStale, eval_time: 61m, exp_alerts: []}

  - name: a sink that never started pages
    interval: 1m
    alert_rule_test:
      - alertname: DropvotePipelineStale
        eval_time: 2m
        exp_alerts: [{exp_labels: {severity: critical}, exp_annotations: *stale}]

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
              runbook: docs/runbook.md#dropvoteagentssilent
      - alertname: DropvoteAgentsSilent
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Agents are silent on 16 of the hosts, including h3, h4
              description: Drops on these hosts' flows go unseen.
              runbook: docs/runbook.md#dropvoteagentssilent
      - alertname: DropvotePipelineStale
        eval_time: 12m
        exp_alerts: [{exp_labels: {severity: critical}, exp_annotations: *stale}]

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
              runbook: docs/runbook.md#dropvotesinkdegraded
