# yaml-language-server: $schema=schemas/scenario.json
# A viewer with a short buffer, behind a link with a deep queue. From second 15 to second 45 a download competes.
name: queues
duration: 60s
congestion_control: cubic
clients:
  - {name: viewer, screen: 352x288, buffer: 500ms}
link:
  down: {rate: 4Mbit, delay: 20ms, queue: 1s, aqm: $aqm}
  up: {rate: 1Mbit, delay: 20ms}
cross_traffic:
  - {name: download, protocol: tcp, from: 15s, to: 45s}
sweep:
  aqm: [none, codel, pie, fq_codel]
