# yaml-language-server: $schema=schemas/scenario.json
# How long does each channel take to tell the server that the picture has frozen?
name: feedback-channels
duration: 30s
repeat: 20
rtcp_interval: $interval
clients:
  - {name: viewer, screen: 352x288, feedback: $channel}
link:
  both: {delay: 25ms}
impairments:
  - {from: 10s, to: 11s, down: {loss: 100%}}
sweep:
  channel: [xr, xr-draft, app, rtsp, 3gpp]
  interval: [standard, reduced]
