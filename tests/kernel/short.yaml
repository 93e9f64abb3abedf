name: short
duration: 8s
media: {size: 128x96, bitrate: 300kbit}
clients: [{buffer: 1s}]
link: {both: {delay: 10ms}}
impairments: [{from: 2s, to: 5s, down: {rate: 200kbit}}]
