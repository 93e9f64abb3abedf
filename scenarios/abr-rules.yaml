# yaml-language-server: $schema=schemas/scenario.json
# Which ABR rule does best on a mobile link? The trace is synthetic.
name: abr-rules
duration: 120s
server: {protocol: dash}
media:
  ladder:
    - {size: 256x144, bitrate: 150kbit}
    - {size: 426x240, bitrate: 350kbit}
    - {size: 640x360, bitrate: 700kbit}
    - {size: 640x360, bitrate: 1400kbit}
clients:
  - {name: viewer, screen: 640x360, abr: $abr, max_buffer: 12s}
link:
  down: {trace: traces/commute.txt, delay: 30ms}
  up: {delay: 30ms}
sweep:
  abr: [fixed, throughput, buffer, bola]
