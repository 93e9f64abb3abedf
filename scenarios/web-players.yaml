# yaml-language-server: $schema=schemas/scenario.json
# Four players, each as it comes, on one journey. hls.js plays the HLS of the same segments.
name: web-players
duration: 60s
congestion_control: reno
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
  - {player: $player, screen: 640x360}
sweep:
  player: [dashjs, hlsjs, shaka, http]
