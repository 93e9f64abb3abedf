# yaml-language-server: $schema=schemas/scenario.json
# Henkes' bandwidth experiment: a 652 kbit/s stream meets a narrow link from second 10 to second 40.
name: bandwidth-sweep
duration: 80s
media:
  source: pattern
  codec: h264
  size: 352x288
  fps: 15
  bitrate: 588kbit
  keyframe_interval: 1s
  audio: 64kbit
server:
  protocol: rtsp
clients:
  - name: viewer
    screen: 352x288 # Henkes' window.
    buffer: 2s
    on_loss: freeze
    feedback: xr
link:
  down: {delay: 10ms}
  up: {delay: 10ms}
impairments:
  - {from: 10s, to: 40s, down: {rate: $rate, queue: 500ms}}
sweep:
  rate: [1000kbit, 800kbit, 600kbit, 500kbit, 400kbit]
