"""What the virtual engine cannot run."""

from testbed.scenario.schema import Settings


def why_not_virtual(settings: Settings) -> str | None:
    if settings.commands:
        return "it runs a command, which needs real sockets"
    if settings.server.outside:
        return "it reaches outside, which needs real sockets"
    if any(client.carrier == "tcp" for client in settings.clients):
        return "it streams over TCP, and the virtual engine models no TCP"
    if player := next((client.player for client in settings.clients if not client.row.simulated), None):
        return f"the player {player} needs real sockets"
    if any(flow.protocol == "tcp" for flow in settings.cross_traffic):
        return "it has TCP cross traffic, and the virtual engine models no TCP"
    return None
