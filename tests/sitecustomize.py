"""Every process that the tests start runs this, as collecting garbage would take a third of a short run."""

import atexit
import gc

gc.set_threshold(2_000_000)
atexit.register(gc.freeze)
