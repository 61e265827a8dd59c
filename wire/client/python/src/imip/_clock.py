"""The clock that the daemons read. Unlike `time.monotonic`, it goes on while the machine is suspended."""

import functools
import time

CLOCK: int = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)

#: The time in seconds.
clock = functools.partial(time.clock_gettime, CLOCK)
