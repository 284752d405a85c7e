# Cases for `promtool test rules`. Each alert has a series that fires it, and one that must not.

rule_files: [../config/prometheus-alerts.yml]
evaluation_interval: 1m

tests:
  - name: a forecast over the budget
    interval: 1m
    input_series:
      - { series: 'farthing_period_forecast{instance="over"}', values: 1200x400 }
      - { series: 'farthing_period_forecast{instance="busy-first-hours"}', values: 5000x200 900x200 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 390m
        exp_samples: [{ labels: '{alertname="FarthingOverBudget", instance="over"}', value: 1 }]

  - name: teams near and at their limits, once for a cluster
    interval: 1m
    input_series:
      - { series: 'farthing_team_limit_used_ratio{team="within", instance="a"}', values: 0.79x5 }
      - { series: 'farthing_team_limit_used_ratio{team="near", instance="a"}', values: 0.8x5 }
      - { series: 'farthing_team_limit_used_ratio{team="near", instance="b"}', values: 0.8x5 }
      - { series: 'farthing_team_limit_used_ratio{team="over", instance="a"}', values: 1.01x5 }
    promql_expr_test:
      - expr: count by (alertname, team) (ALERTS{alertstate="firing"})
        eval_time: 2m
        exp_samples:
          - { labels: '{alertname="FarthingTeamNearLimit", team="near"}', value: 1 }
          - { labels: '{alertname="FarthingTeamAtLimit", team="over"}', value: 1 }

  - name: a surge, but not a fee
    interval: 1m
    input_series:
      - { series: 'farthing_link_cost_total{link="surge"}', values: 0+1x1500 1500+20x90 }
      - { series: 'farthing_link_bytes_total{link="surge", direction="down"}', values: 0+1x1500 1500+20x90 }
      - { series: 'farthing_link_cost_total{link="fee"}', values: 0+1x1540 9000+1x50 }
      - { series: 'farthing_link_bytes_total{link="fee", direction="down"}', values: 0+1x1590 }
    promql_expr_test:
      - expr: count by (alertname, link) (ALERTS{alertstate="firing"})
        eval_time: 1590m
        exp_samples: [{ labels: '{alertname="FarthingSpendingSurge", link="surge"}', value: 1 }]

  - name: limits that run out
    interval: 1m
    input_series:
      - { series: 'farthing_link_allowance_left_bytes{link="fast"}', values: 1000-1x60 }
      - { series: 'farthing_link_allowance_left_bytes{link="slow"}', values: 9000-1x60 }
      - { series: 'farthing_link_allowance_left_bytes{link="spent"}', values: 10-1x10 0x50 }
      - { series: 'farthing_link_cap_left_bytes{link="fast"}', values: 1200-1x60 }
      - { series: 'farthing_link_cap_left_bytes{link="slow"}', values: 9000-1x60 }
      - { series: 'farthing_link_stopped{link="spent"}', values: 0x10 1x50 }
      - { series: 'farthing_link_stopped{link="slow"}', values: 0x60 }
    promql_expr_test:
      - expr: count by (alertname, link) (ALERTS{alertstate="firing"})
        eval_time: 1h
        exp_samples:
          - { labels: '{alertname="FarthingAllowanceRunningOut", link="fast"}', value: 1 }
          - { labels: '{alertname="FarthingCapRunningOut", link="fast"}', value: 1 }
          - { labels: '{alertname="FarthingLinkStopped", link="spent"}', value: 1 }

  - name: faults that last
    interval: 1m
    input_series:
      - { series: 'up{job="farthing", instance="ill"}', values: 1x10 0x20 }
      - { series: 'up{job="farthing", instance="well"}', values: 1x28 0x1 }
      - { series: 'farthing_link_down{instance="ill"}', values: 0x10 1x20 }
      - { series: 'farthing_link_down{instance="well"}', values: 0x27 1x2 }
      - { series: 'farthing_errors_total{instance="ill", reason="dns_error"}', values: 0+10x30 }
      - { series: 'farthing_errors_total{instance="well", reason="dns_error"}', values: 0+1x30 }
      - { series: 'farthing_response_seconds_count{instance="ill", cache="hit"}', values: 0+100x30 }
      - { series: 'farthing_response_seconds_count{instance="well", cache="hit"}', values: 0+100x30 }
      - { series: 'farthing_disk_faults_total{instance="ill", operation="write"}', values: 0x25 3x5 }
      - { series: 'farthing_disk_faults_total{instance="well", operation="write"}', values: 0x5 3x25 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - { labels: '{alertname="FarthingDown", instance="ill"}', value: 1 }
          - { labels: '{alertname="FarthingLinkDown", instance="ill"}', value: 1 }
          - { labels: '{alertname="FarthingErrors", instance="ill"}', value: 1 }
          - { labels: '{alertname="FarthingDiskFaults", instance="ill"}', value: 1 }
    alert_rule_test:
      - alertname: FarthingErrors
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning, instance: ill }
            exp_annotations:
              summary: ill fails or refuses 10% of requests
              description: The errors counter has the reasons, and the access log has the URLs.
