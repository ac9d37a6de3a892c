"""The cube: its place, its chunks and its record."""
