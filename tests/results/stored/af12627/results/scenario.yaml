name: sample
duration: 6s
media: {size: 64x48, bitrate: 60kbit, fps: 10}
clients: [{buffer: 600ms}]
impairments: [{from: 1500ms, to: 2500ms, down: {loss: $loss}}]
sweep: {loss: [50%]}
expect: [freezes >= 1]
