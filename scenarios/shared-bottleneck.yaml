# yaml-language-server: $schema=schemas/scenario.json
# Two viewers share a link, one of them over Wi-Fi. From second 20 to second 40 a download competes with them.
name: shared-bottleneck
duration: 60s
congestion_control: reno
clients:
  - name: wired
    screen: 352x288
  - name: wireless
    screen: 352x288
    start: 5s
    link:
      both: {preset: wifi}
link:
  down: {rate: $rate, queue: 200ms, delay: 15ms}
  up: {rate: 1Mbit, delay: 15ms}
cross_traffic:
  - {name: download, protocol: tcp, from: 20s, to: 40s}
sweep:
  rate: [2Mbit, 8Mbit]
