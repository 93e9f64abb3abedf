# yaml-language-server: $schema=schemas/scenario.json
# How low can the latency go on this journey? Put your own trace in its place.
name: live-latency
duration: 70s
congestion_control: cubic
server: {live: low-latency}
media:
  size: 640x360
  fps: 25
  ladder:
    - {size: 256x144, bitrate: 150kbit}
    - {size: 426x240, bitrate: 350kbit}
    - {bitrate: 700kbit}
    - {bitrate: 1200kbit}
link:
  both: {delay: 20ms}
  down: {trace: traces/commute.txt}
clients:
  - {player: $player, screen: 640x360, latency: $latency}
sweep:
  player: [dashjs, hlsjs]
  latency: [1.5s, 3s, 6s, 12s]
