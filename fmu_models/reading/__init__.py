"""Reading any FMU without running it: its archive, its description, and its names."""

import contextlib
import io
import platform

if platform.machine() == "aarch64":
    # FMPy's logging library is for x86 alone, and importing FMPy says so on standard output.
    with contextlib.redirect_stdout(io.StringIO()):
        import fmpy  # noqa: F401
