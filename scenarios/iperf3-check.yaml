# yaml-language-server: $schema=schemas/scenario.json
# Checks the link with a program that is not ours. iperf3 counts TCP payload, which is 1448 bytes of each 1514-byte
# frame, so its stdout.log shows about 95.6 % of the rate.
name: iperf3-check
duration: 20s
server:
  command: [iperf3, --server]
clients:
  - name: probe
    command: [iperf3, --client, $server, --reverse, --time, "8", --omit, "2"]
link:
  down: {rate: $rate, queue: 100ms, delay: 10ms}
  up: {delay: 10ms}
sweep:
  rate: [2Mbit, 20Mbit]
