"""Other machines and other times: inventory, SSH, a cluster, campaigns."""
