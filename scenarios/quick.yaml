# yaml-language-server: $schema=schemas/scenario.json
# A first run in 15 seconds: the same stream over a link that is wide enough, and over one that is not.
name: quick
duration: 15s
clients:
  - {name: viewer, screen: 352x288}
link:
  down: {delay: 10ms}
  up: {delay: 10ms}
impairments:
  - {from: 4s, to: 9s, down: {rate: $rate, queue: 500ms}}
sweep:
  rate: [1000kbit, 400kbit]
