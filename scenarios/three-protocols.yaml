# yaml-language-server: $schema=schemas/scenario.json
# One video and one link, three ways. RTSP freezes, DASH lives on its buffer and steps down, and a call lowers its rate.
name: three-protocols
duration: 60s
congestion_control: reno
media: {size: 352x288, fps: 15, bitrate: 588kbit}
server: {protocol: $protocol}
clients:
  - {name: viewer, screen: 352x288, max_buffer: 10s}
link:
  down: {rate: 1000kbit, queue: 300ms, delay: 25ms}
  up: {delay: 25ms}
impairments:
  - {from: 15s, to: 35s, down: {rate: 400kbit}}
sweep:
  protocol: [rtsp, dash, webrtc]
