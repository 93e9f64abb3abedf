# yaml-language-server: $schema=../schemas/study.json
# The immersive test of Becerra Martinez and Farias. Put your own 60 sources in place of the patterns, as with
# `sources: videos/*.mp4`. The two anchors' bit rates are ours: the paper says only that they are very high.
name: immersive
design: immersive
subjects: 60
media: {size: 1280x720, fps: 30}
screen: 1280x720   # the size at which the rating page shows every clip
sources:
  - {file: pattern, count: 60, duration: 24s}
questions: [quality, content]
overview: [ANC1, HRC01, HRC06]
training: [HRC03, ANC2, HRC08]
conditions:
  - {name: HRC01, codec: h264, bitrate: 500kbit, loss: 10%}
  - {name: HRC02, codec: h265, bitrate: 400kbit, loss: 8%}
  - {name: HRC03, codec: h264, bitrate: 2000kbit, loss: 5%}
  - {name: HRC04, codec: h265, bitrate: 1000kbit, loss: 3%}
  - {name: HRC05, codec: h265, bitrate: 8000kbit, loss: 1%}
  - name: HRC06   # S5
    codec: h265
    bitrate: 200kbit
    freezes: [{at: start, length: 3s}, {at: 1/3, length: 3s}, {at: 2/3, length: 2s}]
  - name: HRC07   # S4
    codec: h264
    bitrate: 800kbit
    freezes: [{at: start, length: 2s}, {at: 1/3, length: 2s}, {at: 2/3, length: 3s}]
  - name: HRC08   # S3
    codec: h265
    bitrate: 1000kbit
    freezes: [{at: 1/3, length: 2s}, {at: 2/3, length: 2s}]
  - name: HRC09   # S2
    codec: h264
    bitrate: 2000kbit
    freezes: [{at: start, length: 1s}, {at: 2/3, length: 3s}]
  - name: HRC10   # S1
    codec: h264
    bitrate: 16000kbit
    freezes: [{at: 1/3, length: 2s}]
  - {name: ANC1, codec: h264, bitrate: 32Mbit}
  - {name: ANC2, codec: h265, bitrate: 32Mbit}
