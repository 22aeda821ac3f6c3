"""Running a case in a process of its own, so that a hang or a crash is a failure like any other."""

import subprocess
import sys
from pathlib import Path

SECONDS_A_STEP = 200


def run_apart(number):
    """Return None if a case holds, and otherwise what went wrong and how to replay it."""
    ended = subprocess.run(
        [sys.executable, "-m", "tests.generated", str(number)],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    if not ended.returncode:
        return None
    return (
        f"Case {number} fails. Replay it with: python -m tests.generated {number}\n"
        f"{ended.stdout}{ended.stderr[:3000]}"
    )
