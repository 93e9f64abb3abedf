# yaml-language-server: $schema=schemas/scenario.json
# The bandwidth sweep over DASH. The buffer is short, or it would hide most of the 30 s.
name: dash-bandwidth-sweep
duration: 80s
server: {protocol: dash}
clients:
  - {name: viewer, abr: bola, max_buffer: 10s}
link:
  down: {rate: 10Mbit, delay: 10ms}
  up: {delay: 10ms}
impairments:
  - {from: 10s, to: 40s, down: {rate: $rate, queue: 500ms}}
sweep:
  rate: [1000kbit, 800kbit, 600kbit, 500kbit, 400kbit]
