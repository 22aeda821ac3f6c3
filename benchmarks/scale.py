"""Time and peak memory as the rows, the replicates and the cores grow."""

import sys
from functools import partial

from benchmarks.harness import Cost, first_and_warm, spawn, timed


def analysis(rows: int) -> float:
    import numpy as np
    import pandas as pd

    import causaljax as cj

    random = np.random.default_rng(0)
    data = pd.DataFrame(random.normal(size=(50, rows)).T, copy=False).add_prefix("x")
    model, signal = cj.CBPS(list(data)), data.to_numpy() @ random.normal(size=50) / 10
    data["t"] = random.logistic(size=rows) < signal
    data["y"] = data.t + signal + random.normal(size=rows)
    first, warm = first_and_warm(lambda: cj.estimate(data, "t", "y", model, estimator="aipw"))
    print(first)
    return warm


def simulation(replicates: int, keep: tuple[str, ...] = ()) -> float:
    import causaljax as cj

    scenario, methods = (
        cj.scenarios.orihara(),
        {"logistic": cj.scenarios.orihara_methods()["logistic"]},
    )
    run = partial(cj.simulate, scenario, methods, n=800, keep=keep)
    run(replicates=1)
    return timed(lambda: run(replicates=replicates).summary())


def measure(job: str, size: int, cores: int | None) -> tuple[list[float], Cost]:
    cost = spawn([sys.executable, "-m", "benchmarks.scale", job, str(size)], cores=cores)
    return [float(word) for word in cost.output.split()], cost


def main() -> None:
    (small, _), (large, cost) = (measure("analysis", rows, None) for rows in (100_000, 1_000_000))
    print(
        f"CBPS, AIPW and sandwich on 50 columns: 100,000 rows {small[1]:.2f} s, 1,000,000 rows "
        f"{large[1]:.2f} s, ratio {large[1] / small[1]:.1f} ({large[0] / small[0]:.1f} with "
        f"compilation); peak {cost.peak_gb:.2f} GB",
        flush=True,
    )
    ([one], _), ([two], _) = (measure("simulation", 100_000, cores) for cores in (1, 2))
    print(
        f"100,000 logistic replicates at n = 800: one core {one:.1f} s, two {two:.1f} s, "
        f"ratio {one / two:.2f}",
        flush=True,
    )
    [million], cost = measure("kept", 1_000_000, 2)
    print(f"1,000,000 on two cores, with keep=: {million:.0f} s; peak {cost.peak_gb:.2f} GB")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        kept = partial(simulation, keep=("ess", "balance", "coef"))
        print(
            {"analysis": analysis, "simulation": simulation, "kept": kept}[sys.argv[1]](
                int(sys.argv[2])
            )
        )
    else:
        main()
