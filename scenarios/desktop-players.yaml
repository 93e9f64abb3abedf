# yaml-language-server: $schema=schemas/scenario.json
# ffplay and mpv play one stream through the same narrow spell, and are scored by what they draw.
name: desktop-players
duration: 45s
congestion_control: reno
server: {protocol: hls}
media: {size: 640x360, fps: 25, ladder: [700kbit]}
link:
  both: {delay: 20ms}
  down: {rate: 1200kbit}
impairments:
  - {from: 8s, to: 28s, down: {rate: 250kbit}}
clients:
  - {command: [$player, $url], watch: screen, screen: 640x360}
sweep:
  player: [ffplay, mpv]
