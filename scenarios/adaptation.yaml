# yaml-language-server: $schema=schemas/scenario.json
# What does a server gain by acting on its viewer's reports? The bandwidth sweep, for each way to lower the rate.
# It takes a minute with --engine virtual. Try --set server.policy=mos and --set rtcp_interval=standard.
name: adaptation
duration: 80s
repeat: 10
server:
  adaptation: $adaptation
  policy: mos-reports
clients:
  - {name: viewer, screen: 352x288}
link:
  both: {delay: 10ms}
impairments:
  - {from: 10s, to: 40s, down: {rate: $rate, queue: 500ms}}
sweep:
  adaptation: [none, switch, thin, transcode]
  rate: [1000kbit, 800kbit, 600kbit, 500kbit, 400kbit]
