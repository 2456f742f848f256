# The rules work under any job names. Two sinks of one fabric give one alert.
# After a change, run `promtool test rules rules_test.yml` and `make docs`.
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

      - record: dropvote:other_incident_impact_flows:held
        expr: |
          max without (job, instance) (dropvote_other_incident_impact_flows)
          or
          (dropvote:other_incident_impact_flows:held unless on (fabric) dropvote_incidents_known == 1)

      - record: dropvote:incident_info:held
        expr: |
          max without (job, instance) (dropvote_incident_info)
          or
          (dropvote:incident_info:held unless on (fabric) dropvote_incidents_known == 1)

      - record: dropvote:storm_incidents:held
        expr: |
          max without (job, instance) (dropvote_storm_incidents)
          or
          (dropvote:storm_incidents:held unless on (fabric) dropvote_incidents_known == 1)

      - record: dropvote:incident:open
        expr: dropvote:incident_impact_flows:held or dropvote:other_incident_impact_flows:held

      # An alert whose labels change is a new alert, and notifies again. So while an incident's place
      # is refined, this keeps the labels that it first had. The annotations say where it is now.
      # A new kind is news, but a switch's alert stays, so that blame that wavers cannot page again.
      - record: dropvote:incident:alerting
        expr: |
          (
            0 * (
              dropvote:incident:alerting{kind="switch"}
              or (dropvote:incident:alerting and on (fabric, incident, kind) dropvote:incident:open)
            )
            + on (fabric, incident, severity, maintenance, storm) group_left ()
            max by (fabric, incident, severity, maintenance, storm) (dropvote:incident:open)
          )
          or on (fabric, incident, severity, maintenance, storm)
          topk by (fabric, incident, severity, maintenance, storm) (1, dropvote:incident:open)

      # What alerts link to: one of the fabric's sinks, or the last that was seen, or the default.
      - record: dropvote:sink_url:held
        expr: |
          topk by (fabric) (1, group by (fabric, url) (dropvote_sink_info))
          or on (fabric) dropvote:sink_url:held
          or on (fabric) label_replace(vector(1), "url", "http://127.0.0.1:9470", "", "")

      # The hysteresis is in the incident, so these need no `for`.
      - alert: DropvoteBlamedLink
        expr: dropvote:incident:alerting{kind="link", maintenance="", storm=""}
        labels: &severity
          severity: '{{ or $labels.severity "critical" }}'  # a sink of the first release gives none
          # kube-prometheus lets a critical alert mute all warnings with its name and namespace.
          namespace: '{{ if eq $labels.severity "warning" }}{{ or $labels.namespace "dropvote" }}-warnings{{ else }}{{ $labels.namespace }}{{ end }}'
        annotations:
          summary: >-
            {{ with printf "dropvote:incident_info:held{fabric=%q, incident=%q}" $labels.fabric $labels.incident | query -}}
            {{ (first .).Labels.summary }}{{ else }}Link {{ $labels.title }} is dropping packets{{ end }}
          description: &harm >-
            {{ $own := printf "{fabric=%q, incident=%q}" $labels.fabric $labels.incident -}}
            {{ if printf "min(dropvote_incident_waiting_for_traffic%s) == 1" $own | query -}}
            It is no longer blamed, and waits for traffic to confirm a repair: unless that comes,
            this alert will end without one. {{ end -}}
            {{ with printf "dropvote:incident_info:held%s" $own | query }}{{ with (first .).Labels.previous -}}
            It has come back: the last incident here was {{ . }}. {{ end }}{{ end -}}
            It hits about {{ printf "%.0f" $value }} flows an epoch.
            {{- range printf "max(dropvote_incident_drop_ratio%s)" $own | query }}
            It drops about {{ humanizePercentage .Value }} of packets.{{ end }}
            {{- range printf "max(dropvote_incident_lost_packets_per_second%s)" $own | query }}
            It loses about {{ humanize .Value }} packets a second.{{ end }}
            {{- with printf "max by (service) (dropvote_incident_service_flows%s)" $own | query }}
            Services hit:{{ range $i, $s := sortByLabel "service" . }}{{ if $i }},{{ end }} {{ $s.Labels.service }}{{ end }}.{{ end }}
            {{- with printf "max by (workload) (dropvote_incident_workload_flows%s)" $own | query }}
            Workloads hit:{{ range $i, $w := sortByLabel "workload" . }}{{ if $i }},{{ end }} {{ $w.Labels.workload }}{{ end }}.{{ end }}
          incident_url: &incident_url '{{ range printf "dropvote:sink_url:held{fabric=%q}" $labels.fabric | query }}{{ .Labels.url }}{{ end }}/incidents/{{ $labels.incident }}'
          runbook_url: &blamedlink '{{ range printf "dropvote:sink_url:held{fabric=%q}" $labels.fabric | query }}{{ .Labels.url }}{{ end }}/runbook#dropvoteblamedlink'
          runbook: *blamedlink

      - alert: DropvoteBlamedSwitch
        expr: dropvote:incident:alerting{kind="switch", maintenance="", storm=""}
        labels: *severity
        annotations:
          summary: >-
            {{ with printf "dropvote:incident_info:held{fabric=%q, incident=%q}" $labels.fabric $labels.incident | query -}}
            {{ (first .).Labels.summary }}{{ else }}Switch {{ $labels.switch }} is dropping packets on several ports{{ end }}
          description: *harm
          incident_url: *incident_url
          runbook_url: &blamedswitch '{{ range printf "dropvote:sink_url:held{fabric=%q}" $labels.fabric | query }}{{ .Labels.url }}{{ end }}/runbook#dropvoteblamedswitch'
          runbook: *blamedswitch

      - alert: DropvoteFabricFault
        expr: dropvote:incident:alerting{kind="fabric", maintenance="", storm=""}
        labels: *severity
        annotations:
          summary: >-
            {{ with printf "dropvote:incident_info:held{fabric=%q, incident=%q}" $labels.fabric $labels.incident | query -}}
            {{ (first .).Labels.summary }}{{ else }}The whole fabric is dropping packets{{ end }}
          description: *harm
          incident_url: *incident_url
          runbook_url: &fabricfault '{{ range printf "dropvote:sink_url:held{fabric=%q}" $labels.fabric | query }}{{ .Labels.url }}{{ end }}/runbook#dropvotefabricfault'
          runbook: *fabricfault

      - alert: DropvoteNotTheNetwork
        expr: dropvote:incident:alerting{kind!~"link|switch|fabric", maintenance="", storm=""}
        labels: *severity
        annotations:
          summary: >-
            {{ with printf "dropvote:incident_info:held{fabric=%q, incident=%q}" $labels.fabric $labels.incident | query -}}
            {{ (first .).Labels.summary }}{{ else }}{{ $labels.title }} is at fault, and not the network{{ end }}
          description: *harm
          incident_url: *incident_url
          runbook_url: &notthenetwork '{{ range printf "dropvote:sink_url:held{fabric=%q}" $labels.fabric | query }}{{ .Labels.url }}{{ end }}/runbook#dropvotenotthenetwork'
          runbook: *notthenetwork

      - alert: DropvoteIncidentStorm
        expr: max without (summary) (dropvote:storm_incidents:held)
        labels: *severity
        annotations:
          summary: >-
            Many faults began together.
            {{- with printf "dropvote:storm_incidents:held{fabric=%q, storm=%q, severity=%q}" $labels.fabric $labels.storm $labels.severity | query }}
            {{ (first .).Labels.summary }}{{ end }}
          description: This alert stands for all of them, and ends with the last.
          incident_url: '{{ range printf "dropvote:sink_url:held{fabric=%q}" $labels.fabric | query }}{{ .Labels.url }}{{ end }}/'
          runbook_url: &incidentstorm '{{ range printf "dropvote:sink_url:held{fabric=%q}" $labels.fabric | query }}{{ .Labels.url }}{{ end }}/runbook#dropvoteincidentstorm'
          runbook: *incidentstorm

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
            alerts for known faults keep firing, until rankings are back. Check /readyz on the sink,
            then on the stream, then run `dropvote doctor` on a host.
          runbook_url: &pipelinestale '{{ range printf "dropvote:sink_url:held{fabric=%q}" $labels.fabric | query }}{{ .Labels.url }}{{ end }}/runbook#dropvotepipelinestale'
          runbook: *pipelinestale

      # When every agent stops there is no ranking to count them in, so the second half asks
      # whether heartbeats have stopped too. Hosts that are known to be down have an alert already.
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
            dropvote_hosts_expected - dropvote_hosts_reporting
            - (dropvote_hosts_down or 0 * dropvote_hosts_expected)
            > 0.05 * dropvote_hosts_expected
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
          runbook_url: &agentssilent '{{ range printf "dropvote:sink_url:held{fabric=%q}" $labels.fabric | query }}{{ .Labels.url }}{{ end }}/runbook#dropvoteagentssilent'
          runbook: *agentssilent

      - alert: DropvotePathsUnusable
        expr: max by (fabric) (avg_over_time(dropvote_ranking_paths_unusable[5m])) > 0.5
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: Many traces are empty, missing, or do not fit the topology
          description: A fault may be missed or misplaced, and no repair can be confirmed.
          runbook_url: &pathsunusable '{{ range printf "dropvote:sink_url:held{fabric=%q}" $labels.fabric | query }}{{ .Labels.url }}{{ end }}/runbook#dropvotepathsunusable'
          runbook: *pathsunusable

      # A large fleet always has a few stragglers, so those count as a share. Where the stream is
      # not scraped, the last part makes do with the counts in the rankings.
      - alert: DropvoteEventsLost
        expr: |
          (
            sum by (fabric, reason) (increase(dropvote_stream_missed_events_total[10m]))
            or label_replace(
              sum by (fabric, reason) (increase(dropvote_agent_lost_total[10m])),
              "reason", "agent_$1", "reason", "(.*)"
            )
          )
          > on (fabric) group_left 0.001 * sum by (fabric) (increase(dropvote_stream_events_total[10m]))
          or
          sum by (fabric, reason) (increase(dropvote_stream_missed_events_total{reason="expired"}[10m])) > 0
          or
          label_replace(
            sum by (fabric) (increase(dropvote_stream_failed_epochs_total[10m])) > 0,
            "reason", "failed_epoch", "", ""
          )
          or
          label_replace(
            max by (fabric) (increase(dropvote_sink_rejected_records_total[10m])) > 0,
            "reason", "bad_result", "", ""
          )
          or
          label_replace(
            max by (fabric, reason) (avg_over_time(dropvote_ranking_incomplete{reason=~".+_events"}[10m]))
            > on (fabric) group_left 0.001 * max by (fabric) (dropvote_hosts_expected + dropvote_ranking_flows)
            unless on (fabric) dropvote_stream_events_total,
            "reason", "$1", "reason", "(.+)_events"
          )
        labels:
          severity: warning
        annotations:
          summary: "dropvote is losing events: {{ $labels.reason }}"
          description: Rankings rest on part of the evidence, so a fault may be missed.
          runbook_url: &eventslost '{{ range printf "dropvote:sink_url:held{fabric=%q}" $labels.fabric | query }}{{ .Labels.url }}{{ end }}/runbook#dropvoteeventslost'
          runbook: *eventslost

      - alert: DropvoteStreamDegraded
        expr: |
          label_replace(dropvote_stream_ready == 0, "check", "ready", "", "")
          or
          label_replace(dropvote_stream_missing_rights > 0, "check", "rights", "", "")
          or
          label_replace(dropvote_stream_topology_ok == 0, "check", "topology", "", "")
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The stream worker at {{ $labels.instance }} fails its {{ $labels.check }} check"
          description: Its log gives the cause.
          runbook_url: &streamdegraded '{{ range printf "dropvote:sink_url:held{fabric=%q}" $labels.fabric | query }}{{ .Labels.url }}{{ end }}/runbook#dropvotestreamdegraded'
          runbook: *streamdegraded

      - alert: DropvoteSinkDegraded
        expr: |
          dropvote_sink_check_ok == 0
          or
          label_replace(dropvote_sink_topology_ok == 0, "check", "topology", "", "")
          or
          label_replace(increase(dropvote_sink_redis_evicted_keys_total[15m]) > 0, "check", "eviction", "", "")
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The sink at {{ $labels.instance }} fails its {{ $labels.check }} check"
          description: >-
            {{ range printf "dropvote_sink_missing_right{instance=%q}" $labels.instance | query | sortByLabel "right" -}}
            Kafka denies it {{ .Labels.right }}. {{ end -}}
            Its log gives the cause.
          runbook_url: &sinkdegraded '{{ range printf "dropvote:sink_url:held{fabric=%q}" $labels.fabric | query }}{{ .Labels.url }}{{ end }}/runbook#dropvotesinkdegraded'
          runbook: *sinkdegraded
