"""Storage of a cube: its folder, its chunks and its metadata."""
