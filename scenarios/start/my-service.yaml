# yaml-language-server: $schema=../schemas/scenario.json
# What do viewers of my service see on a mobile link? The link leads to all that this machine can reach.
#   testbed run my-service.yaml
name: my-service
duration: 60s
server: {outside: true}
clients:
  - page: http://$host:5173/   # the address of a page that plays; $host is this machine's localhost
    screen: full               # 1920x1080, or the size of the viewer's window
link:
  both: {preset: $network}
sweep:
  network: [lte, hsdpa-3600, umts]
