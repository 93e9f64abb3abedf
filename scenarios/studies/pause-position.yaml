# yaml-language-server: $schema=../schemas/study.json
# After Rodríguez and others: does it matter where a pause falls? The export feeds `testbed fit --model vsqm`.
name: pause-position
design: acr
subjects: 24
media: {size: 640x360, fps: 30}
screen: 1280x720   # the size at which the rating page shows every clip
sources:
  - {file: pattern, duration: 2min}
hidden_reference: true
replay: true
change_vote: true
conditions:
  - {name: first-long, freezes: [{at: 1/8, length: 8s}]}
  - {name: second-long, freezes: [{at: 3/8, length: 8s}]}
  - {name: third-long, freezes: [{at: 5/8, length: 8s}]}
  - {name: fourth-long, freezes: [{at: 7/8, length: 8s}]}
  - {name: first-short, freezes: [{at: 1/8, length: 2s}]}
  - {name: second-short, freezes: [{at: 3/8, length: 2s}]}
  - {name: third-short, freezes: [{at: 5/8, length: 2s}]}
  - {name: fourth-short, freezes: [{at: 7/8, length: 2s}]}
