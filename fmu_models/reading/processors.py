"""The processors that a shared library is for. A folder such as `linux64` does not tell."""

import struct

HEADER_BYTES = 4096
_ELF = {3: "x86", 40: "aarch32", 62: "x86_64", 183: "aarch64"}
_PE = {0x14C: "x86", 0x8664: "x86_64", 0xAA64: "aarch64"}
_MACH_O = {7: "x86", 0x1000007: "x86_64", 0x100000C: "aarch64"}


def processors(header: bytes) -> frozenset[str]:
    """From the file's first bytes, as FMI names them. Empty where the format is unknown."""
    try:
        if header.startswith(b"\x7fELF"):
            names, codes = _ELF, struct.unpack_from("<H", header, 18)
        elif header.startswith(b"MZ"):
            (start,) = struct.unpack_from("<I", header, 0x3C)
            names, codes = _PE, struct.unpack_from("<H", header, start + 4)
        elif header.startswith((b"\xce\xfa\xed\xfe", b"\xcf\xfa\xed\xfe")):
            names, codes = _MACH_O, struct.unpack_from("<I", header, 4)
        elif header.startswith(b"\xca\xfe\xba\xbe"):
            (count,) = struct.unpack_from(">I", header, 4)
            names, codes = _MACH_O, struct.unpack_from(">" + "I16x" * min(count, 16), header, 8)
        else:
            return frozenset()
    except struct.error:
        return frozenset()
    return frozenset(names.get(code, "another processor") for code in codes)
