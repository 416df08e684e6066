groups:
  - name: hookyard
    rules:
      - alert: HookyardDeadLetters
        expr: max by (namespace, trigger) (hookyard_dead_letters) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.trigger }} has {{ $value }} dead letters"
          description: Mend the cause, then run `hookyard replay --all --trigger {{ $labels.trigger }} -n {{ $labels.namespace }}`.
      - alert: HookyardBacklogIsOld
        expr: max by (namespace, trigger) (hookyard_oldest_pending_age_seconds) > 1800
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: An event of {{ $labels.namespace }}/{{ $labels.trigger }} has waited {{ $value | humanizeDuration }}
      - alert: HookyardTriggerNotReady
        expr: max by (namespace, trigger) (hookyard_trigger_ready) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.trigger }} is not Ready, and sends nothing"
      - alert: HookyardFilterErrors
        expr: sum by (namespace, trigger) (increase(hookyard_filter_errors_total[15m])) > 0
        labels: {severity: info}
        annotations:
          summary: The filter of {{ $labels.namespace }}/{{ $labels.trigger }} fails on some events, which are not sent
      - alert: HookyardRefusesEvents
        expr: sum by (code) (rate(hookyard_refused_requests_total{code=~"429|503"}[5m])) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: Hookyard answers posts with {{ $labels.code }}
      - alert: HookyardStoreDown
        expr: hookyard_store_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Hookyard cannot reach its store
      - alert: HookyardHasNoLeader
        expr: absent(hookyard_leader == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No Hookyard replica watches objects, runs schedules or writes status
