# Prometheus alert rules, for a scrape job called curtaild.
groups:
  - name: curtaild
    rules:
      - alert: CurtaildShortfall
        expr: curtaild_shortfall_kw > 0.05 * curtaild_target_kw
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "An event is short by {{ $value | humanize }} kW. `curtaild status` gives the reason."
      - alert: CurtaildSilentMeters
        expr: curtaild_silent_meters / curtaild_customers > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of meters have sent nothing for half an hour."
      - alert: CurtaildLoadLeftOff
        expr: curtaild_unconfirmed_restores > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} relays have not confirmed their restore. `curtaild status` names them."
      - alert: CurtaildBrokerLost
        expr: curtaild_broker_connected == 0 and curtaild_leader == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No connection to the broker. Commands in force still end at their `until`."
      - alert: CurtaildNoLeader
        # With several portfolios, give each one's daemons a label `portfolio`.
        expr: max by (portfolio) (curtaild_leader) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Every daemon stands by, as when PostgreSQL is away. Nothing is decided."
      - alert: CurtaildDown
        expr: up{job="curtaild"} == 0 or curtaild_control_loop_idle_seconds > 30
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The daemon is down, or its control loop is stuck."
      - alert: CurtaildPausedDuringEvent
        expr: curtaild_paused == 1 and curtaild_events_active > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Dispatch is paused while an event runs."
      - alert: CurtaildProblem
        expr: curtaild_problems > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Messages do not get through, or planning fails. `curtaild status` says which."
      - alert: CurtaildWarning
        expr: curtaild_warnings > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Something was lost or is not proven. `curtaild status` says what."
