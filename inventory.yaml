# yaml-language-server: $schema=scenarios/schemas/inventory.json
# The lab's hosts. As shipped, this machine alone: it plays every role, each in a network namespace of its own.
hosts:
  local:
    roles: [server, router, client, worker]

# A lab of three machines, for `testbed run SCENARIO --inventory inventory.yaml`; see docs/lab.md.
#
# hosts:
#   origin: {roles: [server], ssh: origin.lab.example, address: 10.0.1.2}
#   middle: {roles: [router], ssh: middle.lab.example, sudo: true, interfaces: {server: eth1, client: eth2}}
#   screen: {roles: [client], ssh: screen.lab.example, address: 10.0.2.2}
