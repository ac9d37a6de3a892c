"""Which release this is, and since when this process has had it."""

import time

__version__ = "0.4.1"
IMPORTED_AT = time.time()
