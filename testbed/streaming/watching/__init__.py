"""From what a browser or a desktop player showed to the events that every player writes."""
