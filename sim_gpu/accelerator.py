"""The width of a launch on an accelerator."""


def launch_width(lanes: int, widest: int) -> int:
    """Return equal launches, rounded up by under a quarter so that few of them compile."""
    each = -(-lanes // -(-lanes // widest))
    grain = 2 ** max(each.bit_length() - 3, 0)
    return grain * -(-each // grain)
