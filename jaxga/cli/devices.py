"""The options that spread runs over devices and machines."""

import argparse
import os
import re

import jax

from jaxga.checks import check_size

_SLURM = ("SLURM_JOB_ID", "SLURM_STEP_NODELIST", "SLURM_NTASKS", "SLURM_PROCID", "SLURM_LOCALID")
_MAX_CPU_DEVICES = 1024


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("devices and machines", "runs are shared among all devices by default")
    group.add_argument("--cpu-devices", type=int, metavar="N", help="split the CPU into N virtual devices")
    group.add_argument(
        "--distributed", action="store_true", help="join the other tasks of this Slurm step, as under srun"
    )
    group.add_argument("--coordinator", metavar="HOST:PORT", help="without Slurm: where process 0 listens")
    group.add_argument(
        "--processes", type=int, metavar="N", help="without Slurm: how many processes take part"
    )
    group.add_argument("--process-id", type=int, metavar="I", help="without Slurm: which this is, from 0")


def is_distributed(options: argparse.Namespace) -> bool:
    return options.distributed or {options.coordinator, options.processes, options.process_id} != {None}


def connect(options: argparse.Namespace) -> bool:
    """Set up the devices, before JAX's first use. Returns whether this is the process that prints."""
    if options.cpu_devices is not None:
        check_size("--cpu-devices", options.cpu_devices, high=_MAX_CPU_DEVICES)
        jax.config.update("jax_num_cpu_devices", options.cpu_devices)
    if not is_distributed(options):
        return True
    given = {
        "--coordinator": options.coordinator,
        "--processes": options.processes,
        "--process-id": options.process_id,
    }
    missing = [option for option, value in given.items() if value is None]
    slurm = all(variable in os.environ for variable in _SLURM)
    if missing and not slurm:
        raise ValueError(
            f"no Slurm step was found, so start the command with srun or give {', '.join(missing)}"
        )
    address = options.coordinator
    found = re.fullmatch(r"(\S+):(\d{1,5})", address or "")
    if address is not None and not (found and 0 < int(found[2]) < 2**16):
        raise ValueError(f"--coordinator must be HOST:PORT, such as node1:7000, got {address!r}")
    if options.processes is not None:
        check_size("--processes", options.processes)
        if options.process_id is not None:
            check_size("--process-id", options.process_id, 0, options.processes - 1)
    # That service swallows SIGTERM, with which a scheduler ends a job.
    jax.config.update("jax_enable_preemption_service", False)
    jax.distributed.initialize(
        address,
        options.processes,
        options.process_id,
        cluster_detection_method="slurm" if slurm else "deactivate",
        # JAX listens on every interface, which a job within one machine has no need of.
        coordinator_bind_address=address
        if found and found[1] in ("localhost", "127.0.0.1", "[::1]")
        else None,
    )
    return (int(os.environ["SLURM_PROCID"]) if options.process_id is None else options.process_id) == 0
