"""Warnings about things that could happen on every call."""

import logging

from ._clock import clock

_log = logging.getLogger("imip")

_INTERVAL = 60.0
_MAX_REMEMBERED = 256
_quiet_until: dict[tuple[str, str], float] = {}


def warn(template: str, *values: object) -> None:
    """Logs a warning, unless one with this template and this first value was logged within the last minute."""
    kind, now = (template, str(values[0]) if values else ""), clock()
    if now >= _quiet_until.get(kind, 0):
        if len(_quiet_until) >= _MAX_REMEMBERED:
            _quiet_until.clear()
        _quiet_until[kind] = now + _INTERVAL
        _log.warning(template, *values)
