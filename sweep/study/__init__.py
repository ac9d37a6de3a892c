"""From the keys that a user gave to a checked study, its grid and its chunks."""
