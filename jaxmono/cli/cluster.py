"""Joining the processes of one study."""

import argparse
import os
import re

import jax

from jaxmono.cli import gpus
from jaxmono.cli.choices import at_least

_THIS_HOST = re.compile(r"localhost|127(\.\d+){3}|\[?::1\]?", re.I)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("several processes").add_argument
    add("--distributed", action="store_true", help="join a job of SLURM, or Open MPI 4 or older")
    add("--coordinator", metavar="HOST:PORT", help="or meet here, where process 0 listens")
    add("--processes", type=at_least(1), metavar="COUNT", help="how many processes meet there")
    add("--process-id", type=at_least(0), metavar="INDEX", help="this one's index, from 0")
    add(
        "--local-devices",
        type=at_least(0),
        nargs="+",
        metavar="INDEX",
        help="the GPUs of its host that this process takes"
        " (default: an equal share under SLURM or Open MPI or on localhost, and otherwise all)",
    )


def _own_gpus(seat: gpus.Seat | None) -> list[int] | None:
    """This process's share of its host's GPUs. With None, JAX chooses."""
    on_cpu = (os.environ.get("JAX_PLATFORMS") or jax.config.values["jax_platforms"]) == "cpu"
    if seat is None or on_cpu or "JAX_LOCAL_DEVICE_IDS" in os.environ:
        return None
    return gpus.share(seat)


def join(arguments: argparse.Namespace) -> None:
    address, count, index = given = arguments.coordinator, arguments.processes, arguments.process_id
    chosen, automatic = arguments.local_devices, given == (None, None, None)
    if automatic and not arguments.distributed:
        if chosen is not None:
            raise ValueError("--local-devices needs --distributed or --coordinator.")
        return
    if not automatic and (None in given or index >= count or not re.search(r":\d+$", address)):
        raise ValueError(
            "Pass --coordinator HOST:PORT, --processes and a --process-id below that, all three."
        )
    # That service would swallow a SIGTERM that came before the study began or after it ended.
    jax.config.update("jax_enable_preemption_service", False)
    # Only an address that is written as loopback shows that all processes are on this host. A name
    # may resolve to loopback here alone, as a Debian host's own does, and yet others must reach it.
    loopback = not automatic and _THIS_HOST.fullmatch(address.rpartition(":")[0])
    seat = gpus.Seat(index, count) if loopback else gpus.scheduled_seat()
    narrow = loopback and "JAX_COORDINATOR_BIND_ADDRESS" not in os.environ
    jax.distributed.initialize(
        address,
        count,
        index,
        local_device_ids=chosen or _own_gpus(seat),
        coordinator_bind_address=address if narrow else None,
    )
