name: sample
media: {size: 64x48, fps: 5, audio: none}
sources: {file: pattern, duration: 600ms, count: 2}
conditions: [{name: plain}, {name: lossy, bitrate: 30kbit, loss: 1%}]
subjects: 2
overview: []
training: []
form: []
watch_whole: false
