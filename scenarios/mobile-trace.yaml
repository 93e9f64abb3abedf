# yaml-language-server: $schema=schemas/scenario.json
# How much buffer does a commuter need? The link replays a trace: put your own, in any of five formats, in its place.
name: mobile-trace
duration: 70s
clients:
  - name: viewer
    screen: 352x288
    buffer: $buffer
link:
  down: {trace: traces/commute.txt, queue: 1MB, delay: 35ms, jitter: 5ms}
  up: {rate: 1Mbit, delay: 35ms}
sweep:
  buffer: [1s, 2s, 5s]
