"""The simulators: recursions in JAX, and an event engine in Warp.

`simulator` is the door through which the rest of the project uses them.
"""
