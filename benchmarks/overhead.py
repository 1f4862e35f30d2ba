"""Run the command once, as usual, and say how much of its time was Nipype's.

python benchmarks/overhead.py BIDS_DIR OUTPUT_DIR participant [options]

Give a new output and work folder, so that no step is reused, and idle cores. From the start of a
participant's graph to its end, the overhead is the sum of two parts, in seconds of one core:

- the main process's CPU time: scheduling, hashing, pickling and the progress bar;
- the cores that stood outside any step's function while a step was ready and had room in cores and
  memory. This holds the start of the workers, the wait for the scheduler, and each node's loading,
  hashing and saving. The time after the last step counts on one core.

The main process's work also keeps steps waiting, so it is partly counted twice. The share is the
overhead over itself plus the time in steps. Cores with nothing to do count in neither.
"""

import sys
import time
from dataclasses import dataclass
from itertools import pairwise
from unittest.mock import patch


@dataclass(frozen=True)
class Step:
    ready_s: float  # when the last of its sources' functions ended
    start_s: float
    end_s: float
    cores: int
    memory_gb: float


def waiting_s(steps: list[Step], cores: int, memory_gb: float) -> float:
    """The core-seconds in which a scheduler that cost nothing would have run a ready step."""
    times = sorted({when for step in steps for when in (step.ready_s, step.start_s, step.end_s)})
    lost = 0.0
    for now, then in pairwise(times):
        running = [step for step in steps if step.start_s <= now < step.end_s]
        free = cores - sum(step.cores for step in running)
        free_gb = memory_gb - sum(step.memory_gb for step in running)
        for step in sorted(steps, key=lambda step: step.start_s):
            waits = step.ready_s <= now < step.start_s
            if waits and step.cores <= free and step.memory_gb <= free_gb:
                lost += step.cores * (then - now)
                free, free_gb = free - step.cores, free_gb - step.memory_gb
    return lost


def steps_of(graph, resources, receipts, began_s: float) -> list[Step]:
    steps = []
    for name, node in graph.nodes.items():
        sources = graph.workflow._graph.predecessors(node)
        ready_s = max((receipts[source.name].span_s[1] for source in sources), default=began_s)
        needs = min(node.n_procs, resources.processors), min(node.mem_gb, resources.memory_gb)
        steps.append(Step(ready_s, *receipts[name].span_s, *needs))
    return steps


def measured(execute):
    def run(graph, resources, *arguments, **options):
        began_s, cpu_before_s = time.time(), time.process_time()
        outcome = execute(graph, resources, *arguments, **options)
        ended_s, main_s = time.time(), time.process_time() - cpu_before_s
        if outcome.reused or outcome.failures:
            print(f"{graph.root.name} is not measured: steps were reused or failed.")
            return outcome
        steps = steps_of(graph, resources, outcome.finished, began_s)
        waited_s = waiting_s(steps, resources.processors, resources.memory_gb)
        waited_s += ended_s - max(step.end_s for step in steps)
        work_s = sum(step.cores * (step.end_s - step.start_s) for step in steps)
        print(
            f"{graph.root.name}: {len(steps)} steps in {ended_s - began_s:.1f} s on "
            f"{resources.processors} cores; the first began after "
            f"{min(step.start_s for step in steps) - began_s:.1f} s.\n"
            f"Core-seconds: {work_s:.1f} in steps, {main_s:.1f} in the main process, "
            f"{waited_s:.1f} with a step ready.\n"
            f"Overhead: {(main_s + waited_s) / (main_s + waited_s + work_s):.1%}"
        )
        return outcome

    return run


if __name__ == "__main__":
    from bids_stereo.cli import main

    main.prepare_environment()  # before the libraries that read it are imported
    from bids_stereo.cli import participant

    with patch.object(participant, "execute", measured(participant.execute)):
        status = main.main()
    print(f"The main process in all, with imports, plan and report: {time.process_time():.1f} s")
    sys.exit(status)
