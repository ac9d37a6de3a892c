"""This module chooses how many lanes a launch on an accelerator takes."""


def launch_width(lanes: int, widest: int) -> int:
    """Return the width of the equal launches, of about ``widest`` at most, that hold ``lanes``.

    The width is rounded up by under a quarter, so that few different widths are compiled.
    """
    each = -(-lanes // -(-lanes // widest))
    grain = 2 ** max(each.bit_length() - 3, 0)
    return grain * -(-each // grain)
