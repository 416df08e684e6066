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
      - alert: HookyardThrottled
        expr: max by (namespace, trigger) (avg_over_time(hookyard_trigger_paused[10m])) > 0.5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The receiver of {{ $labels.namespace }}/{{ $labels.trigger }} keeps it paused most of the time
          description: Set delivery.ratePerSecond to the receiver's limit. `hookyard retry {{ $labels.trigger }} -n {{ $labels.namespace }}` ends a pause.
      - alert: HookyardCircuitOpen
        expr: max by (namespace, trigger) (hookyard_circuit_open) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The receiver of {{ $labels.namespace }}/{{ $labels.trigger }} is down, and its events wait
          description: They go out by themselves once it is back.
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
          summary: Hookyard's store is out of reach, full or failing, so posts are refused
      - alert: HookyardStoreFillsUp
        expr: min(hookyard_store_free_bytes / hookyard_store_capacity_bytes) < 0.25
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Only {{ $value | humanizePercentage }} of Hookyard's store is free
          description: Mend the receivers with the largest backlogs, resolve dead letters, or enlarge the volume.
      - alert: HookyardStoreFull
        expr: max(hookyard_store_full) == 1
        labels: {severity: critical}
        annotations:
          summary: Hookyard's store is full. It refuses events, and goes on delivering those that it has
      - alert: HookyardNamespaceFillsUp
        expr: max by (namespace) (hookyard_namespace_bytes{part="kept"}) / scalar(min(hookyard_namespace_limit_bytes)) > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Waiting events and dead letters take {{ $value | humanizePercentage }} of what {{ $labels.namespace }} may keep
      - alert: HookyardUnreadableRows
        expr: max(hookyard_unreadable_rows) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} rows of Hookyard's store could not be read, and are in the table set_aside"
      - alert: HookyardHoldsEvents
        expr: max(hookyard_held_events) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} events have no namespace or trigger to go to, and will be erased unless they get one"
          description: The operator's log names them. After a restore, start once with store.adopt.
      - alert: HookyardTaskFails
        expr: sum by (task) (rate(hookyard_task_failures_total[5m])) > 0
        for: 8m
        labels: {severity: warning}
        annotations:
          summary: Hookyard's task {{ $labels.task }} keeps failing, so what kubectl shows may be out of date
          description: The operator's log has the cause.
      - alert: HookyardHasNoLeader
        expr: absent(hookyard_leader == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No Hookyard replica watches objects, runs schedules or writes status
