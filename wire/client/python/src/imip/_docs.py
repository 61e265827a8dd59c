"""Lets `help()` describe a method in place when its twin in the other style has the description."""

from collections.abc import Callable
from typing import TypeVar

F = TypeVar("F", bound=Callable[..., object])


def documented_as(twin: object) -> Callable[[F], F]:
    def copy_description(function: F) -> F:
        function.__doc__ = twin.__doc__
        return function

    return copy_description
