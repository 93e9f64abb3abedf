"""Other machines: inventory, SSH, the router, a cluster."""
