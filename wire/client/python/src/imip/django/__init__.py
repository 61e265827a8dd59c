"""A cache backend for Django: `CACHES = {"default": {"BACKEND": "imip.django.Cache"}}`."""

from ._backend import Cache

__all__ = ["Cache"]
