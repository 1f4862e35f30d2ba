"""The processors and memory that the job may use."""

import math
import os
from argparse import Namespace
from pathlib import Path
from typing import Any

import yaml

from bids_stereo.core.errors import ExitCode, StereoError
from bids_stereo.io.text import read_text
from bids_stereo.workflows.execute import Resources
from bids_stereo.workflows.plugin import has_plugin

_CGROUP = Path("/sys/fs/cgroup")
_MOST_THREADS_A_STEP = 8


def _cgroup_limits(name: str) -> list[list[str]]:
    """The words of a cgroup v2 limit, at each level from this process's group upward."""
    try:
        lines = Path("/proc/self/cgroup").read_text().splitlines()
        own = _CGROUP / next((line[4:] for line in lines if line.startswith("0::")), "")
        files = [folder / name for folder in (own, *own.parents) if folder.is_relative_to(_CGROUP)]
        limits = [file.read_text().split() for file in files if file.is_file()]
    except OSError:
        return []
    return [words for words in limits if words and words[0] != "max"]


def allotted_processors() -> int:
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()]
    counts += [math.ceil(int(quota) / int(period)) for quota, period in _cgroup_limits("cpu.max")]
    slurm = os.environ.get("SLURM_CPUS_PER_TASK", "")
    counts += [int(slurm)] if slurm.isdigit() else []
    return min((count for count in counts if count), default=1)


def allotted_memory_gb() -> float:
    sizes = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    sizes += [int(words[0]) for words in _cgroup_limits("memory.max")]
    return min(sizes) / 2**30


def _read_plugin(path: Path) -> tuple[str, dict[str, Any]]:
    remedy = "Write it as `plugin: MultiProc` and, if needed, `plugin_args: {...}`."
    try:
        stored = yaml.safe_load(read_text(path))
    except yaml.YAMLError as error:
        raise StereoError(path, "The file is not valid YAML.", remedy, ExitCode.USAGE) from error
    if not isinstance(stored, dict) or not isinstance(stored.get("plugin_args") or {}, dict):
        raise StereoError(path, "The file does not describe a plugin.", remedy, ExitCode.USAGE)
    name = str(stored.get("plugin"))
    if not has_plugin(name):
        raise StereoError(path, f"Nipype has no plugin {name}.", remedy, ExitCode.USAGE)
    return name, stored.get("plugin_args") or {}


def choose_resources(options: Namespace) -> Resources:
    """The command line's values, else the plugin file's, else the job's allotment."""
    plugin, arguments = (
        _read_plugin(options.use_plugin) if options.use_plugin else ("MultiProc", {})
    )
    in_file = arguments.pop("n_procs", None), arguments.pop("memory_gb", None)
    processors = options.nprocs or in_file[0] or allotted_processors()
    threads = options.omp_nthreads or max(1, min(processors - 1, _MOST_THREADS_A_STEP))
    memory_gb = (
        options.mem_mb / 1024 if options.mem_mb else in_file[1] or 0.9 * allotted_memory_gb()
    )
    return Resources(processors, min(threads, processors), memory_gb, plugin, arguments)
