"""The command's exit statuses."""

from enum import IntEnum


class Status(IntEnum):
    PASSED = 0
    FAILED = 1
    """The controller failed validation."""
    BAD_INPUT = 2
    OTHER = 3
    """Anything else, such as a plant that crashed."""
