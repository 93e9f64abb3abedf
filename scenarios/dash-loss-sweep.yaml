# yaml-language-server: $schema=schemas/scenario.json
# The loss sweep over DASH. TCP turns loss into a lower rate, the more so the longer the round trip.
name: dash-loss-sweep
duration: 80s
congestion_control: reno
server: {protocol: dash}
media:
  ladder:
    - {size: 256x144, bitrate: 150kbit}
    - {size: 426x240, bitrate: 350kbit}
    - {size: 640x360, bitrate: 700kbit}
    - {size: 854x480, bitrate: 1400kbit}
clients:
  - {name: viewer, screen: 854x480, abr: bola, max_buffer: 10s}
link:
  down: {rate: 10Mbit, delay: 50ms}
  up: {delay: 50ms}
impairments:
  - {from: 10s, to: 40s, down: {loss: $loss}}
sweep:
  loss: [0.1%, 1%, 3%, 10%, 25%]
