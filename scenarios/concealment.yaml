# yaml-language-server: $schema=schemas/scenario.json
# The loss sweep with a player that hides the damage. fluidity sees few freezes, while mos and the picture
# models measure the damage. It runs on --engine virtual too.
name: concealment
duration: 50s
media: {codec: $codec}
clients:
  - {name: viewer, screen: 352x288, on_loss: conceal}
link:
  both: {delay: 10ms}
impairments:
  - {from: 10s, to: 40s, down: {loss: $loss}}
models: [fluidity, psnr, ssim, vmaf]
sweep:
  codec: [h264, h265]
  loss: [0.1%, 0.5%, 1%, 2%, 5%]
