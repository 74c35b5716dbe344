"""Speed and memory against the floor and against peers: ``make bench``."""
