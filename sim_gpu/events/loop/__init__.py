"""Warp compiles these modules, which hold the kernel and all that it calls."""
