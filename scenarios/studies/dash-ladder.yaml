# yaml-language-server: $schema=../schemas/study.json
# After LiSSi's campaign: dash.js with one rung pinned, across a link that is set for each trial. The links are ours.
name: dash-ladder
design: acr
subjects: 42
media: {size: 1920x1080, fps: 30, ladder: standard}
screen: 1280x720   # the size at which the rating page shows every clip
sources:
  - {file: pattern, duration: 60s}
overview: [1080p-fast, 144p-slow]
training: [480p-slow]
conditions:
  - {name: 144p-slow, rung: 144p, link: {down: {rate: 800kbit}, both: {delay: 50ms, jitter: 10ms}}}
  - {name: 240p-slow, rung: 240p, link: {down: {rate: 800kbit}, both: {delay: 50ms, jitter: 10ms}}}
  - {name: 360p-slow, rung: 360p, link: {down: {rate: 800kbit}, both: {delay: 50ms, jitter: 10ms}}}
  - {name: 480p-slow, rung: 480p, link: {down: {rate: 800kbit}, both: {delay: 50ms, jitter: 10ms}}}
  - {name: 360p-15fps, rung: 360p, fps: 15, link: {down: {rate: 10Mbit}, both: {delay: 10ms}}}
  - {name: 480p-fast, rung: 480p, link: {down: {rate: 10Mbit}, both: {delay: 10ms}}}
  - {name: 720p-25fps, rung: 720p, fps: 25, link: {down: {rate: 10Mbit}, both: {delay: 10ms}}}
  - {name: 720p-fast, rung: 720p, link: {down: {rate: 10Mbit}, both: {delay: 10ms}}}
  - {name: 1080p-slow, rung: 1080p, link: {down: {rate: 3Mbit}, both: {delay: 50ms, jitter: 10ms}}}
  - {name: 1080p-fast, rung: 1080p, link: {down: {rate: 10Mbit}, both: {delay: 10ms}}}
