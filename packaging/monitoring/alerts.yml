# Prometheus alert rules for Fairlink. List this file under rule_files, and call the scrape job "fairlink".
groups:
  - name: fairlink
    rules:
      - alert: FairlinkDown
        expr: up{job="fairlink"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "The shaper at {{ $labels.instance }} does not answer. If it has stopped, packets pass unshaped."

      - alert: FairlinkNotShaping
        expr: fairlink_shaping == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.device }} is down or missing, or the shaper cannot attach to it. Its log says which."

      - alert: FairlinkStateFile
        expr: fairlink_state_file_trouble == 1
        labels: { severity: warning }
        annotations:
          summary: "The state file of {{ $labels.device }} was damaged, or cannot be saved. Counts and suspensions may be lost; `fairlink status` says more."

      - alert: FairlinkOverruns
        expr: rate(fairlink_overrun_packets_total[5m]) > 0.001 * rate(fairlink_sent_packets_total[5m])
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Packets reach {{ $labels.device }} ({{ $labels.direction }}) faster than the shaper can read. Look for a flood, or try --senders."

      - alert: FairlinkLate
        expr: rate(fairlink_lost_link_seconds_total[5m]) > 0.02
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The shaper of {{ $labels.device }} ({{ $labels.direction }}) runs late, and loses link time. Check that fairlink_real_time is 1."

      - alert: FairlinkRefusals
        expr: rate(fairlink_refused_packets_total[5m]) > 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.device }} ({{ $labels.direction }}) is slower than the policy's rate. Lower that."

      - alert: FairlinkLinkFull
        expr: 8 * rate(fairlink_sent_bytes_total[5m]) / fairlink_link_bits_per_second > 0.9
        for: 30m
        labels: { severity: info }
        annotations:
          summary: "{{ $labels.device }} ({{ $labels.direction }}) has been over 90% full for half an hour."

      - alert: FairlinkGroupFull
        expr: 8 * rate(fairlink_group_sent_bytes_total[5m]) / fairlink_class_cap_bits_per_second > 0.9
        for: 30m
        labels: { severity: info }
        annotations:
          summary: "{{ $labels.class }} ({{ $labels.direction }}) has been at over 90% of its cap for half an hour."

      - alert: FairlinkGroupDelay
        expr: histogram_quantile(0.9, rate(fairlink_group_queue_delay_seconds_bucket[5m])) > 0.05
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "A tenth of the packets below {{ $labels.class }} ({{ $labels.direction }}) wait over 50 ms. Try queue = \"fq-codel\"."

      # This is for a policy that lists subscribers. In a small one, ordinary traffic matches no rule.
      - alert: FairlinkUnmatched
        expr: rate(fairlink_unmatched_bytes_total[5m]) > 0.1 * rate(fairlink_sent_bytes_total[5m]) and fairlink_classes > 50
        for: 30m
        labels: { severity: info }
        annotations:
          summary: "Over a tenth of the traffic of {{ $labels.device }} ({{ $labels.direction }}) matches no rule. In `fairlink top`, u lists its addresses."
