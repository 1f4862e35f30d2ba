"""The check-engines command: each installed engine against a simulated truth."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from dataclasses import replace

from bids_stereo.cli.parser import STORAGES
from bids_stereo.cli.phantom import Phantom
from bids_stereo.cli.trials import TRIALS
from bids_stereo.core.errors import ExitCode, Problem, StereoError
from bids_stereo.engines.checks import judging
from bids_stereo.engines.registry import BY_STEP, lacking, require_known, software

_ROW = "{:<22} {:<17} {:<8} {:>9} {:>8}  {:<6} {}"


def run_check_engines(options: Namespace) -> Sequence[Problem]:
    """An absent engine is a failure only if it was asked for by name."""
    for step, name in options.engine:
        require_known(step, name)
    # recon-all takes hours.
    usual = [(step, name) for step in BY_STEP if step != "surfaces" for name in BY_STEP[step]]
    absent = {engine: lacking(*engine) for engine in options.engine or usual}
    missing = [problem for problem in absent.values() if problem]
    if options.engine and missing:
        return missing
    phantoms = {storage: Phantom(storage) for storage in options.storage or STORAGES}
    print(_ROW.format("engine", "trial", "storage", "error", "limit", "result", "software"))
    failures = [
        failure
        for (step, name), problem in absent.items()
        if problem is None
        for failure in _try_engine(step, name, phantoms)
    ]
    for problem in missing:
        print(f"Not checked: {problem}")
    if not options.engine:
        print("Surfaces are checked only on request: --engine surfaces=NAME.")
    return failures


def _try_engine(step: str, name: str, phantoms: dict[str, Phantom]) -> Iterator[Problem]:
    """Print a row for each trial, and yield the failures."""
    engine, who = BY_STEP[step][name], f"{step}={name}"
    if step == "surfaces":  # they come from the T1w, which is stored in one way
        phantoms = {"RAS": next(iter(phantoms.values()))}
    for trial in (trial for trial in TRIALS if trial.step == step and trial.applies_to(engine)):
        limit = f"{trial.limit:g} {trial.unit}"
        for storage, phantom in phantoms.items():
            where, shown, failure = f"{who} ({trial.name}, {storage})", "-", None
            try:
                with judging(step, name):
                    error = trial.error(engine, phantom)
            except StereoError as fault:
                failure = replace(fault.problem, file=where, code=ExitCode.FAILED)
            else:
                shown = f"{error:.3f} {trial.unit}"
                if not error <= trial.limit:
                    cause = f"The error is {shown}, and the limit is {limit}."
                    remedy = "Do not use this engine; please report the table."
                    failure = Problem(where, cause, remedy, ExitCode.FAILED)
            result = "FAIL" if failure else "ok"
            row = _ROW.format(who, trial.name, storage, shown, limit, result, software(step, name))
            print(row.rstrip(), flush=True)
            if failure:
                yield failure
