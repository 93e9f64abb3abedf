"""The pictures that a viewer saw: rebuilt from a stored run, scored, and written as a film."""
