# yaml-language-server: $schema=schemas/scenario.json
# The bandwidth sweep over DASH, from room for the top rung to too little for the lowest. The buffer is short, or it
# would hide most of the 30 s.
name: dash-bandwidth-sweep
duration: 80s
server: {protocol: dash}
media:
  ladder:
    - {size: 256x144, bitrate: 150kbit}
    - {size: 426x240, bitrate: 350kbit}
    - {size: 640x360, bitrate: 700kbit}
    - {size: 854x480, bitrate: 1400kbit}
clients:
  - {name: viewer, screen: 854x480, abr: bola, max_buffer: 10s}
link:
  down: {rate: 10Mbit, delay: 10ms}
  up: {delay: 10ms}
impairments:
  - {from: 10s, to: 40s, down: {rate: $rate, queue: 500ms}}
sweep:
  rate: [3000kbit, 1000kbit, 500kbit, 250kbit, 100kbit]
