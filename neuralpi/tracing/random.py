"""Random numbers as a hash of scenario, sample and entry, which every back end computes alike.

Nothing is stored or passed in, and a sample that is computed again for the gradient draws the same.
"""

import zlib
from dataclasses import dataclass
from typing import Any, Literal

_BITS = 0xFFFFFFFF
MOST_SEED = 2**24
"""Seeds stay below this, so that float32 holds them."""


@dataclass(frozen=True)
class RandomDraw:
    kind: Literal["uniform", "normal"]
    """From 0 to 1; or the sum of four such, with a mean of 0 and a standard deviation of 1."""
    width: int
    purpose: str
    """Draws for different purposes are independent."""

    @property
    def stream(self) -> int:
        return zlib.crc32(self.purpose.encode())

    @property
    def scale(self) -> float:
        return 2.0**-24 if self.kind == "uniform" else (4 * (256**2 - 1) / 12) ** -0.5

    def counts(self, seed: Any, sample: Any, entry: Any) -> Any:
        """The numbers over `scale`, from int64 arrays or tensors. `lanes.h` has the same in C."""
        x = (seed * 0x9E3779B1 + sample * 0x85EBCA77 + entry * 0xC2B2AE3D + self.stream) & _BITS
        for shift, factor in ((16, 0x7FEB352D), (15, 0x446CA68B)):
            x = ((x ^ (x >> shift)) * factor) & _BITS
        x = x ^ (x >> 16)
        if self.kind == "uniform":
            return x >> 8
        return (x & 255) + ((x >> 8) & 255) + ((x >> 16) & 255) + (x >> 24) - 510
