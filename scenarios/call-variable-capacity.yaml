# yaml-language-server: $schema=schemas/scenario.json
# After RFC 8867, section 5.1: one call, on a link whose capacity steps up and down. It has no jitter.
name: call-variable-capacity
duration: 100s
media: {codec: vp8, size: 480x270, fps: 30, bitrate: 1500kbit, audio: 20kbit}
server: {protocol: webrtc}
clients:
  - {name: viewer, screen: 480x270}
link:
  down: {rate: 1Mbit, queue: 300ms, delay: $delay}
  up: {delay: $delay}
impairments:
  - {from: 40s, to: 60s, down: {rate: 2.5Mbit}}
  - {from: 60s, to: 80s, down: {rate: 600kbit}}
sweep:
  delay: [50ms, 100ms]
