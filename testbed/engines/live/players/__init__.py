"""The agents that play, a file each. scenario/players.py has their rows."""
