"""From what a viewer saw to numbers."""
