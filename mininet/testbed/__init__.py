"""Experiments with the real programs on a network emulated by Mininet."""

from typing import Any

Json = dict[str, Any]


class Failure(Exception):
    """An experiment cannot go on, for a reason that its user can act on."""
