# Every daemon reports the whole cluster's state, so the rules take one value for each job.
groups:
  - name: meander
    rules:
      - alert: MeanderHasNoLeader
        expr: max by (job) (meander_leader_reachable) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No coordinator leads, so nodes refuse queries. Start a majority of the coordinators.
      - alert: MeanderDataUnreachable
        expr: max by (job, collection) (meander_collection_unreachable_partitions) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Partitions of {{ $labels.collection }} have no live copy."
      - alert: MeanderDiskFull
        expr: max by (job, node) (meander_node_disk_full) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.node }} refuses writes. Free space or add a node."
      - alert: MeanderDataDamaged
        expr: max by (job, node) (meander_node_damaged_partitions) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.node }} has damage that was not repaired. Run meander verify."
      - alert: MeanderNeedsRecovery
        expr: max by (job) (meander_needs_recovery) == 1
        labels: {severity: critical}
        annotations:
          summary: The coordinators have lost part of the map, and serve nothing. meander status says what to do.
      - alert: MeanderJobsFailing
        expr: max by (job) (meander_node_failing_jobs) > 0 or max by (job) (meander_leader_failing_jobs) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Background work keeps failing. meander status says which, and why.
      - alert: MeanderFilesSetAside
        expr: max by (job, node) (meander_node_quarantined_folders) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} has set files aside. Check the data and its disk, and then delete them."
      - alert: MeanderNodeDown
        expr: max by (job, node) (meander_node_up) == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} is down."
      - alert: MeanderCoordinatorDown
        expr: max by (job, coordinator) (meander_coordinator_up) == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The coordinator {{ $labels.coordinator }} is down."
      - alert: MeanderCopiesShort
        expr: max by (job, collection) (meander_collection_short_partitions) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Partitions of {{ $labels.collection }} have too few copies."
      - alert: MeanderSkewPersists
        expr: >-
          max by (job) (meander_skew) >= max by (job) (meander_skew_threshold)
          and max by (job) (increase(meander_moves_total[30m])) == 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: The nodes are uneven and nothing is moving. meander status says why.
      - alert: MeanderOverloaded
        expr: sum by (job, instance) (rate(meander_calls_refused_total[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is telling callers to try again."
      - alert: MeanderQueriesSlow
        expr: >-
          histogram_quantile(0.99, sum by (job, le) (
            rate(meander_call_seconds_bucket{route=~".*/(Scan|Search|Tally)"}[5m]))) > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: One read in a hundred takes over a second.
      - alert: MeanderHookLags
        expr: max by (job, hook) (meander_hook_lag_seconds) > 60
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The hook {{ $labels.hook }} is over a minute behind. meander hook list says why."
