# yaml-language-server: $schema=schemas/scenario.json
# The loss sweep over HTTP/1.1, 2 and 3. `congestion_control` sets TCP's; QUIC keeps Caddy's own, which is Reno.
name: http-versions
duration: 50s
congestion_control: reno
server: {protocol: dash, http: $http}
media:
  size: 640x360
  fps: 25
  ladder:
    - {size: 256x144, bitrate: 150kbit}
    - {size: 426x240, bitrate: 350kbit}
    - {bitrate: 700kbit}
    - {bitrate: 1200kbit}
clients:
  - {player: dashjs, screen: 640x360, max_buffer: 10s}
link:
  down: {rate: 10Mbit, delay: 50ms}
  up: {delay: 50ms}
impairments:
  - {from: 10s, to: 40s, down: {loss: $loss}}
sweep:
  loss: [0.1%, 1%, 3%, 10%]
  http: [1.1, 2, 3]
