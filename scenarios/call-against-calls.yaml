# yaml-language-server: $schema=schemas/scenario.json
# After RFC 8867, section 5.4: three calls join one link, 20 s apart. It has no jitter.
name: call-against-calls
duration: 120s
media: {codec: vp8, size: 480x270, fps: 15, bitrate: 1500kbit, audio: 20kbit}
server: {protocol: webrtc}
clients:
  - {name: first, screen: 480x270}
  - {name: second, screen: 480x270, start: 20s}
  - {name: third, screen: 480x270, start: 40s}
link:
  down: {rate: 3.5Mbit, queue: 300ms, delay: 50ms}
  up: {delay: 50ms}
