# yaml-language-server: $schema=schemas/scenario.json
# After RFC 8867, section 5.6: a call joins a link that a download has filled. It has no jitter.
name: call-against-tcp
duration: 120s
congestion_control: reno
media: {codec: vp8, size: 480x270, fps: 30, bitrate: 1500kbit, audio: 20kbit}
server: {protocol: webrtc}
clients:
  - {name: viewer, screen: 480x270, start: 5s}
link:
  down: {rate: 2Mbit, queue: $queue, delay: 50ms}
  up: {delay: 50ms}
cross_traffic:
  - {name: download, protocol: tcp}
sweep:
  queue: [300ms, 1000ms]
