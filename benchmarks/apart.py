"""Measurements that need a process of their own."""

import os
import re
import subprocess
import sys
from pathlib import Path


def in_new_process(call: str, environment: dict[str, str] | None = None) -> str:
    """What a call of a function of `benchmarks.__main__` returns."""
    code = f"from benchmarks import __main__ as b; print(b.{call})"
    command, environment = [sys.executable, "-c", code], os.environ | (environment or {})
    return subprocess.check_output(command, env=environment, text=True).strip()


def peak_megabytes() -> str:
    """From Linux's own record, since getrusage would report the parent's peak if it is higher."""
    status = Path("/proc/self/status")
    peak = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return f"{int(peak[1]) / 1024:.0f} MiB" if peak else "not measured"
