# yaml-language-server: $schema=../schemas/campaign.json
# Both sweeps each night, with enough repeats to tell a regression from chance. Add `inventory:` to run them on a lab's
# hosts; there runs go one at a time, and these hundred take about two and a half hours.
name: nightly
scenarios: [bandwidth-sweep, loss-sweep]
overrides: {repeat: 10}
schedule: 0 1 * * *
window: 22:00-06:00
retries: 2
shuffle: true
baseline: previous
