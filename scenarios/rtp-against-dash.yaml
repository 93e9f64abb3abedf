# yaml-language-server: $schema=schemas/scenario.json
# The same video under the same loss: over RTP it freezes, and over DASH it is sent again, until TCP cannot keep up.
name: rtp-against-dash
duration: 80s
congestion_control: reno
server: {protocol: $protocol}
clients:
  - {name: viewer, screen: 352x288, max_buffer: 10s}
link:
  down: {rate: 10Mbit, delay: 25ms}
  up: {delay: 25ms}
impairments:
  - {from: 10s, to: 70s, down: {loss: $loss}}
sweep:
  protocol: [rtsp, dash]
  loss: [0.5%, 2%, 5%, 10%, 25%]
