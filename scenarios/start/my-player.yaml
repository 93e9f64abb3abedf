# yaml-language-server: $schema=../schemas/scenario.json
# Has a change made my web player worse? The exit status is 1 if it misses `expect`, so pipeline.yml can gate on it.
#   testbed run my-player.yaml --jobs 1
name: my-player
duration: 30s
repeat: 3
congestion_control: cubic
server: {protocol: hls}        # or dash
media:
  size: 640x360
  fps: 25
  ladder:
    - {size: 256x144, bitrate: 150kbit}
    - {size: 426x240, bitrate: 350kbit}
    - {bitrate: 700kbit}
    - {bitrate: 1200kbit}
clients:
  - page: player/index.html?src=$url    # your page, which is served with its folder
    screen: 640x360                     # the viewer's window; for a full screen, add renditions up to 1080p
link:
  both: {delay: 20ms}
  down: {rate: $rate}
sweep:
  rate: [4Mbit, 800kbit]
expect:                        # run it a few times, and set these a little under what your player gets
  - outcome == played          # in every run, whether or not the link is to blame
  - mean(mos) >= 4 when rate = 4Mbit
  - mean(mos) >= 3.3 when rate = 800kbit
