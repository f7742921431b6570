groups:
  - name: trimtab
    rules:
      - alert: TrimtabGone
        expr: up == 0 and on (job, instance) last_over_time(trimtab_config_stale[1d])
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "trimtab on {{ $labels.instance }} does not answer, and may have left a probe in effect"
      - alert: TrimtabLoopStuck
        expr: trimtab_loop_stuck == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Loop {{ $labels.loop }} makes no progress"
      - alert: TrimtabLoopDown
        expr: trimtab_loop_state{state="down"} == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Loop {{ $labels.loop }} cannot reach its system"
      - alert: TrimtabReverted
        expr: trimtab_loop_state{state="reverted"} == 1
        labels: { severity: warning }
        annotations:
          summary: "Loop {{ $labels.loop }} did worse than the original setting, which is back"
      - alert: TrimtabYielded
        expr: >-
          max by (job, instance, loop) (trimtab_loop_state{state="yielded"}) == 1
          or max by (job, instance, loop) (increase(trimtab_decisions_total{action="yield"}[15m])) > 0
        labels: { severity: info }
        annotations:
          summary: "Someone has changed a setting of loop {{ $labels.loop }}, and it is left alone"
      - alert: TrimtabCutsOften
        expr: increase(trimtab_decisions_total{action="cut"}[1h]) > 20
        labels: { severity: warning }
        annotations:
          summary: "Loop {{ $labels.loop }} keeps having to cut its probes short"
      - alert: TrimtabNotTuning
        expr: trimtab_loop_state{state=~"holding|paused"} == 1
        for: 1d
        labels: { severity: info }
        annotations:
          summary: "Loop {{ $labels.loop }} has been {{ $labels.state }} for a day"
      - alert: TrimtabCannotSave
        expr: increase(trimtab_errors_total{source="save"}[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Loop {{ $labels.loop }} cannot save its state"
      - alert: TrimtabConfigStale
        expr: trimtab_config_stale == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "trimtab on {{ $labels.instance }} is not running the config that is on disk"
