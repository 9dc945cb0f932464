"""The names that a shared library exports, read from its own format."""

import re
import struct
import subprocess


def exported_symbols(path):
    return {".so": _elf, ".dll": _pe, ".dylib": _mach_o}[path.suffix](path)


def _elf(path):
    listed = subprocess.check_output(["nm", "-D", "--defined-only", path], text=True)
    return set(re.findall(r" [A-Z] (\S+)", listed))


def _text_at(data, offset):
    return data[offset : data.index(0, offset)].decode()


def _pe(path):
    data = path.read_bytes()
    [header] = struct.unpack_from("<I", data, 0x3C)
    machine, count, optional = struct.unpack_from("<HH12xH", data, header + 4)
    assert machine == 0x8664
    first = header + 24 + optional
    sections = [struct.unpack_from("<8xII4xI", data, first + 40 * k) for k in range(count)]

    def offset(address):
        return next(
            at + address - base for size, base, at in sections if 0 <= address - base < size
        )

    [directory] = struct.unpack_from("<I", data, header + 24 + 112)
    count, table = struct.unpack_from("<24xI4xI", data, offset(directory))
    names = struct.unpack_from(f"<{count}I", data, offset(table))
    return {_text_at(data, offset(name)) for name in names}


def _mach_o(path):
    data = path.read_bytes()
    assert struct.unpack_from("<II", data) == (0xFEEDFACF, 0x01000007)
    at = 32
    while (command := struct.unpack_from("<II", data, at))[0] != 2:  # LC_SYMTAB
        at += command[1]
    table, count, strings = struct.unpack_from("<III", data, at + 8)
    symbols = [struct.unpack_from("<IB", data, table + 16 * k) for k in range(count)]
    defined_and_external = 0x0F
    names = {
        _text_at(data, strings + name) for name, kind in symbols if kind == defined_and_external
    }
    return {name[1:] for name in names if not name.startswith("__")}
