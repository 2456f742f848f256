# Made from deploy/prometheus/rules.yml by `make docs`. Edit that file, not this one.
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: dropvote
spec:
  # The rules read only the sink's metrics, under any job name. Two sinks of one fabric give one alert.
  groups:
    - name: dropvote
      rules:
        # A sink that dies takes its series with it, and their alerts would resolve as though
        # repaired. So this keeps its own last value until a sink can say what is open.
        - record: dropvote:incident_impact_flows:held
          expr: |
            max without (job, instance) (dropvote_incident_impact_flows)
            or
            (dropvote:incident_impact_flows:held unless on (fabric) dropvote_incidents_known == 1)

        # The hysteresis is in the incident, so these two need no `for`.
        - alert: DropvoteBlamedLink
          expr: dropvote:incident_impact_flows:held{kind="link"}
          labels:
            severity: critical
          annotations:
            summary: "Link {{ $labels.title }} is dropping packets"
            description: &harm >-
              It hits about {{ printf "%.0f" $value }} flows an epoch.
              {{- range printf "max(dropvote_incident_drop_ratio{incident=%q})" $labels.incident | query }}
              It drops about {{ humanizePercentage .Value }} of packets.{{ end }}
              {{- with printf "max by (service) (dropvote_incident_service_flows{incident=%q})" $labels.incident | query }}
              Services hit:{{ range $i, $s := sortByLabel "service" . }}{{ if $i }},{{ end }} {{ $s.Labels.service }}{{ end }}.{{ end }}
            runbook: docs/runbook.md#dropvoteblamedlink

        - alert: DropvoteBlamedSwitch
          expr: dropvote:incident_impact_flows:held{kind="switch"}
          labels:
            severity: critical
          annotations:
            summary: "Switch {{ $labels.switch }} is dropping packets on several ports"
            description: *harm
            runbook: docs/runbook.md#dropvoteblamedswitch

        # A sink says so, or the sinks of a fabric are gone, or there never was one.
        - alert: DropvotePipelineStale
          expr: |
            min by (fabric) (dropvote_ranking_stale) == 1
            or
            (group by (fabric) (last_over_time(dropvote_ranking_stale[1d]))
              unless on (fabric) dropvote_ranking_stale)
            or on ()
            absent(dropvote_ranking_stale)
          for: 1m
          labels:
            severity: critical
          annotations:
            summary: "dropvote has no fresh ranking: the state of the fabric is unknown"
            description: >-
              The sink, the stream, Kafka or every agent is down. No new fault will page, and
              alerts for known faults keep firing, until rankings are back.
            runbook: docs/runbook.md#dropvotepipelinestale

        # When every agent stops there is no ranking to count them in, so the second half asks
        # whether heartbeats have stopped too.
        - alert: DropvoteAgentsSilent
          expr: |
            max by (fabric) (dropvote_hosts_expected)
            and on (fabric)
            (
              dropvote_ranking_stale == 1
              and on (fabric) dropvote_host_silent
              and on (fabric) dropvote_sink_check_ok{check="kafka"} == 1
            )
            or
            max by (fabric) (
              dropvote_hosts_expected - dropvote_hosts_reporting > 0.05 * dropvote_hosts_expected
            )
          for: 1m
          labels:
            severity: warning
          annotations:
            summary: >-
              Agents are silent on {{ printf "%.0f" $value }} of the hosts
              {{- with printf "group by (host) (dropvote_host_silent{fabric=%q})" $labels.fabric | query }},
              including{{ range $i, $s := sortByLabel "host" . }}{{ if $i }},{{ end }} {{ $s.Labels.host }}{{ end }}{{ end }}
            description: Drops on these hosts' flows go unseen.
            runbook: docs/runbook.md#dropvoteagentssilent

        - alert: DropvoteSinkDegraded
          expr: |
            dropvote_sink_check_ok == 0
            or
            label_replace(dropvote_sink_topology_ok == 0, "check", "topology", "", "")
          for: 5m
          labels:
            severity: warning
          annotations:
            summary: "The sink at {{ $labels.instance }} fails its {{ $labels.check }} check"
            description: Its log gives the cause.
            runbook: docs/runbook.md#dropvotesinkdegraded
