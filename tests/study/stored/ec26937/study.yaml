name: sample
media: {size: 64x48, fps: 5, audio: none}
sources: {file: pattern, duration: 600ms, count: 2}
conditions: [{name: plain}, {name: lossy, bitrate: 30kbit, loss: 30%}]
measures: [psnr, ssim, vmaf]
subjects: 2
overview: []
training: []
form: [{name: says, label: Say something}]
watch_whole: false
