# yaml-language-server: $schema=schemas/scenario.json
# Henkes' bandwidth experiment over WebRTC: a call of up to 652 kbit/s meets a narrow link from second 10 to second 40.
name: webrtc-bandwidth-sweep
duration: 80s
media:
  source: pattern
  codec: vp8 # Chromium's H.264 encoder freezes at cuts by chance, which would hide what the link does.
  size: 352x288
  fps: 15
  bitrate: 588kbit
  audio: 64kbit
server:
  protocol: webrtc
clients:
  - name: viewer
    screen: 352x288 # Henkes' window.
link:
  down: {delay: 10ms}
  up: {delay: 10ms}
impairments:
  - {from: 10s, to: 40s, down: {rate: $rate, queue: 500ms}}
sweep:
  rate: [1000kbit, 800kbit, 600kbit, 500kbit, 400kbit]
