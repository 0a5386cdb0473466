"""Every comparison, each in a process of its own. Usage: python -m bench [NAME ...]"""

import subprocess
import sys

NAMES = (
    "whole_jobs",
    "evaluator",
    "gradient",
    "scaling",
    "optimizers",
    "optimum",
    "plans",
    "distribution",
    "conditions",
    "feeder",
    "sweep",
)


def main(names: list[str]) -> int:
    """Write the Markdown tables that docs/performance.md quotes to standard output."""
    failed = False
    for name in names:
        print(f"\n## python -m bench.{name}\n", flush=True)
        failed |= subprocess.run([sys.executable, "-m", f"bench.{name}"]).returncode != 0
    return failed


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or list(NAMES)))
