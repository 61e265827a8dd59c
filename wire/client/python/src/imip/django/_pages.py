"""Keeps the promise for `cache_page` and the cache middleware.

A page's key depends on its `Vary` header, which Django keeps in a second entry. When that entry is missing, Django
never asks for the page, and then sets both. That `set` would be a write, and would store a page that a clean has
overtaken. So the miss of the header entry is taken as the miss of the page, whatever its key turns out to be.

With both the middleware and `cache_page`, a request sets its page twice. The second `set` must not be a write either.
"""

import contextlib
import re

from .._errors import Error
from . import _misses
from ._entries import Entries, Item

PREFIX = "views.decorators.cache.cache_"

_UNKNOWN_PAGE = "\0page:"
# A miss under a page's name with this suffix has no turn. It records that this request has set the page already.
_WAS_SET = ":set"
_HEADER_KEY = re.compile(re.escape(PREFIX) + r"header\.(.*?\.[0-9a-f]{32})(?:\..*)?", re.DOTALL)
_PAGE_KEY = re.compile(re.escape(PREFIX) + r"page\.(.*?)\.[A-Z]+(\.[0-9a-f]{32})\.[0-9a-f]{32}(?:\..*)?", re.DOTALL)


def belongs_to_a_page(name: str) -> bool:
    return PREFIX in name or name.startswith(_UNKNOWN_PAGE)


def note_miss(entries: Entries, key: str) -> None:
    """Takes the key as the middleware gave it."""
    if url := _url_of(key):
        # Once the header entry is there, the page's own miss has the turn. Another key then means that `Vary` has
        # changed, and that one page is dropped.
        entries.watch(url, with_witness=_HEADER_KEY.fullmatch(key) is not None)


def try_to_set(entries: Entries, key: str, full_key: str, item: Item) -> bool:
    """Returns False if the `set` does not belong to a page that this thread or task has missed."""
    url = _url_of(key)
    if not url or not any(_misses.open_miss(entries.name(name)) for name in (url, url + _WAS_SET)):
        return False
    if _HEADER_KEY.fullmatch(key):
        _set_headers(entries, full_key, item)
        return True
    entries.watch(url + _WAS_SET, with_witness=False)
    if _misses.open_miss(entries.name(full_key)):
        _misses.forget([entries.name(url)])
        entries.set({full_key: item})
    else:
        # After an earlier `set` there is no such miss, and this one is dropped.
        for miss in _misses.take([entries.name(url)]).values():
            entries.fill({full_key: (miss, item)})
    return True


def _set_headers(entries: Entries, full_key: str, item: Item) -> None:
    """The list is set with every page. It holds no data, so it needs no tags, and a clean only if it has changed."""
    _misses.forget([entries.name(full_key)])
    stored = entries.find(full_key)
    if stored and stored.encoded != item.encoded:
        with contextlib.suppress(Error):
            entries.clean_now([entries.store.entry_pattern(full_key)])
    if not stored or stored.encoded != item.encoded:
        entries.store_if_absent({full_key: item})


def _url_of(key: str) -> str:
    """A name for the page that both of its keys give, or nothing for another key."""
    match = _HEADER_KEY.fullmatch(key) or _PAGE_KEY.fullmatch(key)
    return _UNKNOWN_PAGE + "".join(match.groups()) if match else ""
