"""Every race against other solvers, and the tests of scale. Ends in one table."""

import json
import subprocess
import sys
from pathlib import Path

from harness import MARK, table

PARTS = (
    "cournot",
    "user_games",
    "mixed",
    "rate_control",
    "fleet",
    "dense",
    "dynamic",
    "real_problems",
    "dynamic",
    "scale",
)


def main():
    rows = []
    for part in sys.argv[1:] or PARTS:
        command = [sys.executable, "-u", Path(__file__).with_name(f"{part}.py")]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            for line in process.stdout:
                if line.startswith(MARK):
                    rows.append(json.loads(line.removeprefix(MARK)))
                else:
                    print(line, end="", flush=True)
        if process.returncode:
            rows.append([part, "", "the benchmark failed"])
    table(["Work", "Target", "Result"], rows)


if __name__ == "__main__":
    main()
