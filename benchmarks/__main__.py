"""Run benchmarks, each in a process of its own so that its cores and memory are its own."""

import argparse
import sys

from benchmarks.harness import describe_machine, spawn

# The cores that each may use; None is all of them.
CORES = {
    "fits": 1,
    "trees": 1,
    "wide": 1,
    "changes": 1,
    "limits": 1,
    "cross_fit": 1,
    "minimax": 1,
    "designs": 1,
    "follow_up": 1,
    "strategies": None,
    "matching": 1,
    "equations": 1,
    "own_estimators": 1,
    "accelerator": 1,
    "study": None,
    "uncompiled": None,
    "plasmode": None,
    "scale": None,
    "cold": None,
    "first_answers": 1,
    "device": None,
    "boosting_defaults": None,
    "coverage": None,
    "design_coverage": None,
    "follow_up_coverage": None,
    "hazards": None,
    "hidden": None,
    "small_samples": None,
    "wrong_models": None,
}

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=f"{', '.join(CORES)} (default: fits)")
names = parser.parse_args().names or ["fits"]
if unknown := set(names) - set(CORES):
    parser.error(f"there is no benchmark {', '.join(sorted(unknown))}")
print(describe_machine(), flush=True)
for name in names:
    print(f"\n== {name}", flush=True)
    spawn([sys.executable, "-m", f"benchmarks.{name}"], cores=CORES[name], quiet=False)
