"""`python -m tests.generated 17` replays one case, and two numbers run a range of them."""

import faulthandler
import os
import sys
import tempfile
import time
import traceback
import warnings

from tests.generated.supervising import SECONDS_A_STEP, run_apart


def replay(number):
    """Run a case in this process, which ends with a traceback if any step takes too long."""
    from tests.generated.cases import draw_case
    from tests.generated.rules import faults_of

    def announce(step):
        print(f"  {step}", flush=True)
        faulthandler.dump_traceback_later(SECONDS_A_STEP, exit=True)

    case, broken = draw_case(number), False
    print(case, flush=True)
    for rule, error in faults_of(case, announce):
        print(f"FAULT in {rule}:", *traceback.format_exception(error, limit=-4), flush=True)
        broken = True
    return broken


def search(first, stop):
    broken = False
    for number in range(first, stop):
        start, report = time.perf_counter(), run_apart(number)
        print(report or f"Case {number} holds, in {time.perf_counter() - start:.0f} s.", flush=True)
        broken |= report is not None
    return broken


if __name__ == "__main__":
    numbers = list(map(int, sys.argv[1:]))
    if len(numbers) not in (1, 2):
        sys.exit(__doc__)
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as cache:
        os.environ |= {"XDG_CACHE_HOME": cache, "JAX_ENABLE_COMPILATION_CACHE": "true"}
        sys.exit(search(*numbers) if numbers[1:] else replay(*numbers))
