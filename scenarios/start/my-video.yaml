# yaml-language-server: $schema=../schemas/scenario.json
# How little bandwidth can my video live with?
#   testbed run my-video.yaml --engine virtual
#   testbed search my-video.yaml --holds "mos >= 3.5" --engine virtual
name: my-video
duration: 60s
server: {protocol: dash}
media:
  source: pattern              # your video file
  size: 640x360
  fps: 25
  ladder:                      # your renditions
    - {size: 256x144, bitrate: 150kbit}
    - {size: 426x240, bitrate: 350kbit}
    - {bitrate: 700kbit}
    - {bitrate: 1200kbit}
clients:
  - screen: 640x360            # the viewer's window; for a full screen, add renditions up to 1080p
link:
  both: {delay: 20ms}
  down: {rate: $rate}
sweep:
  rate: [2000kbit, 1000kbit, 500kbit, 250kbit]
