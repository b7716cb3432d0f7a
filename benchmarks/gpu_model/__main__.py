"""Compile for an H100 without one, and count what the programs would do.

XLA's part of a program is counted from its text. The CUDA kernels' machine code is run on a sample
of streams, and must give the plain versions' answers. It needs the `gpu-counts` extra, which
`make gpu-counts` installs, and a C++ compiler.
"""

import argparse
import os
import time
import warnings
from itertools import groupby

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

from gpu_model import kernel_counts
from gpu_model.hlo_counts import Program
from gpu_model.jobs import JOBS, draws
from jaxmono.kernels import switch
from timing import duration, header, row

H100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 shared_memory_per_block: 49152
  shared_memory_per_core: 233472 threads_per_core_limit: 2048 core_count: 132 fpus_per_core: 128
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 3352320000000 l2_cache_size: 52428800 clock_rate_ghz: 1.98
  device_memory_size: 84929347584 shared_memory_per_block_optin: 232448
  cuda_compute_capability { major: 9 } registers_per_core_limit: 65536
  registers_per_block_limit: 65536
}
platform_name: "CUDA" dnn_version_info { major: 9 minor: 7 }
device_description_str: "NVIDIA H100 80GB HBM3"
"""
# The model of XLA's part: nothing overlaps, each byte that is written is read twice, and an
# operation takes one lane for one cycle. The first two figures are assumed, the others the card's.
LAUNCH, WAIT, BYTE, OPERATION = kernel_counts.LAUNCH, 20e-6, 3 / 3.35e12, 1 / (132 * 128 * 1.98e9)

SAMPLE = 64_000  # observations of a batch, on which kernels are run


def compile_for_h100(call, settings, shape):
    topology = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=H100)
    there = jax.sharding.make_single_device_sharding(topology.devices[0])
    arguments = jax.eval_shape(lambda s: (s, jnp.zeros(shape)), settings)
    placed = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=there), arguments
    )
    return jax.jit(call, keep_unused=True).lower(*placed).compile()


def run_sample(call, settings, shape, *arrange):
    """Run a job on a few of its streams, check it, and return its kernels' costs."""
    streams = shape[0] if len(shape) > 1 else 1
    sample = min(streams, max(2, SAMPLE // shape[-1]))
    shape = (sample, *shape[1:]) if len(shape) > 1 else shape
    x = draws(shape, *arrange)
    with kernel_counts.counting(sample, streams) as costs:
        program = jax.jit(lambda *arguments: call(*arguments)).lower(settings, x).compile()
        costs.clear()  # of the checks on first use
        found = jax.block_until_ready(program(settings, x))
    expected = switch.lowered_without_kernels(call, settings, x).compile()(settings, x)
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-3)
    return costs


def rounded(*figures):
    return (f"{float(f'{figure:.3g}'):,.0f}" for figure in figures)


def report(name):
    """Print a job's row, and return the rows of its kernels."""
    call, settings, shape, *arrange = JOBS[name]()
    began, size = time.perf_counter(), int(np.prod(shape))
    compiled = compile_for_h100(call, settings, shape)
    compiling, use = time.perf_counter() - began, compiled.memory_analysis()
    program = Program(compiled.as_text())
    costs = run_sample(call, settings, shape, *arrange) if program.kernel_launches() else []
    assert len(costs) == program.kernel_launches()
    counts = program.counts()
    seconds = np.dot(counts, (LAUNCH, WAIT, BYTE, OPERATION)) + sum(c.seconds for c in costs)
    written = counts.written + sum(cost.written for cost in costs)
    operations = counts.arithmetic + sum(cost.instructions for cost in costs)
    peak = use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes
    row(
        name,
        " × ".join(f"{length:,}" for length in shape),
        f"{counts.launches + len(costs):,}",
        f"{counts.waits:,}",
        *rounded(written / size, operations / size, peak / size),
        f"{compiling:.0f}",
        duration(seconds),
    )
    groups = groupby(sorted(costs, key=lambda cost: cost[:4]), lambda cost: cost[:4])
    return [(name, *kernel_row(list(group), size)) for _, group in groups]


def kernel_row(costs, size):
    total = kernel_counts.Cost(*costs[0][:4], *np.sum([cost[4:] for cost in costs], axis=0))
    return (
        total.kernel,
        len(costs),
        total.registers,
        f"{total.stack:,}",
        f"{total.shared:,}",
        f"{max(cost.fill for cost in costs):.0%}",
        *rounded(total.instructions / size, total.read / size, total.written / size),
        *map(duration, (total.busy, total.waiting, sum(cost.seconds for cost in costs))),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the names of jobs")
    parser.add_argument("--no-kernels", action="store_true", help="count the plain versions")
    arguments = parser.parse_args()
    os.environ["JAXMONO_KERNELS"] = "0" if arguments.no_kernels else "cuda"
    warnings.filterwarnings("error", "jaxmono is running")
    print(f"Counted by the compiler of JAX {jax.__version__}. Times are modelled.")
    each = [f"{what} an observation" for what in ("bytes written", "operations", "peak bytes")]
    header("job", "input", "launches", "waits", *each, "compile s", "modelled time")
    names = [name for name in JOBS if any(part in name for part in arguments.only)]
    kernels = []
    for name in names:
        jax.config.update("jax_enable_x64", "float64" in name)
        kernels += report(name)
    if kernels:
        each = [
            f"{what} an observation" for what in ("instructions", "bytes read", "bytes written")
        ]
        uses = "launches", "registers", "stack bytes", "shared bytes", "card filled"
        header("job", "kernel", *uses, *each, "busiest unit", "latency", "modelled time")
        for cells in kernels:
            row(*cells)


if __name__ == "__main__":
    main()
