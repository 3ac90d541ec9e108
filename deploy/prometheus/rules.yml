groups:
  - name: wearcast
    rules:
      # Present while some assets may be missing from the metrics.
      - record: wearcast:blind_spot
        expr: |
          group(
            absent(wearcast_ready == 1)
            or wearcast_ready == 0
            or wearcast_survey_timestamp_seconds == 0
            or up{job="wearcast"} == 0
          )

      # The two minutes bridge an asset's move to another worker. An alarm that is merely out of
      # sight keeps firing, so that a dead worker does not send "resolved".
      - alert: WearcastAlarm
        expr: |
          group by (monitor, asset, rule, severity) (
            max_over_time(wearcast_alarm_open[2m])
            or ALERTS{alertname="WearcastAlarm"} and on () max_over_time(wearcast:blind_spot[1m])
          )
        annotations:
          summary: "{{ $labels.asset }}: {{ $labels.rule }} on {{ $labels.monitor }}"

      - alert: WearcastAssetSilent
        expr: min by (monitor, asset) (last_over_time(wearcast_asset_silent[2m])) == 1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.asset }} sends no readings, so {{ $labels.monitor }} cannot watch it"

      - alert: WearcastMoreAssetsSilent
        expr: |
          sum by (monitor) (wearcast_silent_assets)
          - (sum by (monitor) (wearcast_asset_silent) or 0 * sum by (monitor) (wearcast_assets))
          > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value }} silent assets of {{ $labels.monitor }} are too many to name"

      - alert: WearcastNoWorker
        expr: absent(wearcast_ready == 1)
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: No worker is ready, so no asset is watched

      - alert: WearcastWorkerDown
        expr: up{job="wearcast"} == 0 or wearcast_ready == 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} does not answer or is not ready"

      - alert: WearcastWorkerRestarting
        expr: changes(wearcast_start_timestamp_seconds{job="wearcast"}[30m]) >= 3
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} keeps restarting; its log says why"

      - alert: WearcastStalled
        expr: sum(wearcast_lag_records) > 0 and sum(rate(wearcast_readings_total[5m])) == 0
        for: 10m
        labels:
          severity: critical
        annotations:
          summary: Input is waiting and no reading is being applied

      # Even at its lowest, the backlog stood higher in the last ten minutes than in the ten before.
      - alert: WearcastFallingBehind
        expr: |
          sum by (stage) (min_over_time(wearcast_lag_records[10m]))
          > sum by (stage) (min_over_time(wearcast_lag_records[10m] offset 10m))
          and sum by (stage) (min_over_time(wearcast_lag_records[10m])) > 100
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "The backlog of {{ $labels.stage }} keeps growing, so alarms come late"

      - alert: WearcastRejectingInput
        expr: |
          sum(rate(wearcast_records_total{topic="rejected"}[15m]))
          > 0.01 * sum(rate(wearcast_messages_total[15m]))
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: Over one rejection per 100 messages; `wearcast tail rejected` shows why
