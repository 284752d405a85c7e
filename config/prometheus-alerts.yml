# Alerts for farthing. List this file under `rule_files`, and scrape the admin port as the job
# `farthing`. docs/dashboard.md says what each alert means.

groups:
  - name: farthing-money
    rules:
      - alert: FarthingOverBudget
        # Put your own budget here: for one proxy and one period, in the config's currency.
        expr: farthing_period_forecast > 1000
        for: 6h
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} has a forecast bill of {{ printf "%.0f" $value }}'
          description: The dashboard shows where the money goes, and which settings would reduce the bill.

      - alert: FarthingTeamNearLimit
        # Every node of a cluster reports the same figure.
        expr: max without (instance) (farthing_team_limit_used_ratio) >= 0.8 < 1
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.team }} has used {{ $value | humanizePercentage }} of its budget or quota"
          description: The dashboard shows who in the team has used it.

      - alert: FarthingTeamAtLimit
        expr: max without (instance) (farthing_team_limit_used_ratio) >= 1
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.team }} has used up its budget or quota"
          description: Its misses get 429 until the period ends, or until you raise the limit and reload.

      - alert: FarthingSpendingSurge
        # Fixed fees are charged all at once, so the rule also requires a surge in bytes.
        expr: |
          rate(farthing_link_cost_total[1h]) > 5 * (rate(farthing_link_cost_total[1d] offset 1h) > 0)
          and
          sum without (direction) (rate(farthing_link_bytes_total[1h]))
            > 5 * sum without (direction) (rate(farthing_link_bytes_total[1d] offset 1h))
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.link }} costs five times its usual rate"
          description: Look for a new client or origin on the dashboard, or a cheaper link that is down.

      - alert: FarthingAllowanceRunningOut
        expr: |
          farthing_link_allowance_left_bytes > 0
          and predict_linear(farthing_link_allowance_left_bytes[6h], 86400) < 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.link }} will use up its allowance within a day"
          description: Once the allowance is used up, every byte is charged.

      - alert: FarthingCapRunningOut
        expr: |
          farthing_link_cap_left_bytes > 0
          and predict_linear(farthing_link_cap_left_bytes[6h], 86400) < 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.link }} will reach its cap within a day"
          description: The link then stops until the next period.

      - alert: FarthingLinkStopped
        expr: farthing_link_stopped == 1
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.link }} has stopped at its cap"
          description: Raise the link's `cap` and reload, or wait for the next period.

  - name: farthing-health
    rules:
      - alert: FarthingDown
        expr: up{job="farthing"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer"
          description: The process has exited, or Prometheus is not sending the admin token.

      - alert: FarthingLinkDown
        expr: farthing_link_down == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.link }} fails for every host"
          description: The link's traffic uses other links, perhaps at a higher price. The dashboard gives the cause.

      - alert: FarthingErrors
        expr: |
          sum without (reason) (rate(farthing_errors_total[5m]))
            / sum without (cache) (rate(farthing_response_seconds_count[5m])) > 0.05
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} fails or refuses {{ $value | humanizePercentage }} of requests"
          description: The errors counter has the reasons, and the access log has the URLs.

      - alert: FarthingDiskFaults
        expr: increase(farthing_disk_faults_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot {{ $labels.operation }} its disk cache"
          description: Content that is lost from the disk cache must be fetched again. Check the device and its free space.
