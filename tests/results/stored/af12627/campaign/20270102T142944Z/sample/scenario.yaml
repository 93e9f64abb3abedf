name: sample
duration: 5s
media: {size: 128x96, fps: 5, bitrate: 100kbit, audio: none}
clients:
  - {name: viewer, buffer: 1s, on_loss: conceal}
models: [overall, fluidity, combined]
impairments:
  - {from: 1s, to: 3s, down: {loss: $loss}}
sweep:
  loss: [20%]
expect: [mos_session > 1]
