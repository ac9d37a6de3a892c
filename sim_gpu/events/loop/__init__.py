"""What Warp compiles: the kernel, and all that it calls."""
