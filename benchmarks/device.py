"""Replicates a second for each method, on whatever devices JAX finds. A GPU needs no change."""

from functools import partial

import jax

import causaljax as cj
from benchmarks.harness import timed

print(f"Devices: {', '.join(device.device_kind for device in jax.local_devices())}")
on_cpu, scenario = jax.default_backend() == "cpu", cj.scenarios.orihara()
for name, model in cj.scenarios.orihara_methods().items():
    count = (64 if name in ("bcart", "liu") else 4096) * (1 if on_cpu else 32)
    run = partial(cj.simulate, scenario, {name: model}, n=1600, progress=False)
    first, overhead = (timed(partial(run, replicates=1)) for _ in range(2))
    warm = timed(partial(run, replicates=count))
    print(
        f"{name}: {count / warm:,.0f} replicates a second; compiled in {first - overhead:.1f} s",
        flush=True,
    )
