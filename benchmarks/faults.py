"""Kill jobs at random moments, kill a worker, and start participants together.

python benchmarks/faults.py SCRATCH_DIR [--kills 20] [--at-once 2]

To spare them the imports, the jobs are forked from this process and share the server that starts
workers. Each killed job starts on the outputs of another recipe and on an empty work folder. Three
in five kills fall between the first step and the last, the others in publishing and reporting.
Outputs are compared byte by byte, but for logs and pages, which name their command. Needs Linux.
"""

import argparse
import hashlib
import multiprocessing
import os
import random
import shutil
import signal
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import forkserver
from pathlib import Path

from bids_stereo.cli.main import main, prepare_environment

STUDY = "--sessions 1 --runs 2 --volumes 48 --matrix 20 20 10 --voxel-mm 2.5 --fieldmap none"
RECIPE = "[decoding]\npermutations = 19\n[glm]\nhigh_pass_s = {}\n"
FORK = multiprocessing.get_context("fork")
LABELS = ("01", "02", "03", "04")


def share_imports():
    prepare_environment()
    import bids_stereo.cli.participant  # noqa: F401

    forkserver.set_forkserver_preload(["bids_stereo.workflows.participant"])
    forkserver.ensure_running()


def _command(words, log, own_server):
    if own_server:
        forkserver._forkserver.__init__()
    else:
        forkserver._forkserver.ensure_running = lambda: None  # only its parent can ask
    stream = os.open(log, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    os.dup2(stream, 1), os.dup2(stream, 2)
    sys.exit(main(words))


def start(root, out, *labels, recipe="new.toml", own_server=False):
    words = [root / "raw", out, "participant", "--nprocs", 1, "--recipe", root / recipe]
    words += ["--participant-label", *labels]
    job = FORK.Process(
        target=_command, args=(list(map(str, words)), out.with_suffix(".log"), own_server)
    )
    job.start()
    return job


def finish(job):
    job.join()
    return job.exitcode


def wait_for(job, out, pattern):
    while job.is_alive() and not any(out.glob(pattern)):
        time.sleep(0.005)
    return time.monotonic()


def first_step(job, out):
    return wait_for(job, out, ".work/*/sub-01/*/_node.pklz")


def last_step(job, out):
    return wait_for(job, out, "sub-01/log/steps.tsv")


def contents(out):
    """A digest of each output, and the name of each other file."""
    files = [path.relative_to(out) for path in out.rglob("*") if path.is_file()]
    return {
        str(file): "log" in file.parts
        or file.suffix == ".html"
        or hashlib.sha256((out / file).read_bytes()).hexdigest()
        for file in files
        if file.parts[0] != ".work"
    }


def prepare(root):
    """Four small participants, whose conditions get the general analysis."""
    words = ["simulate", "disparity", str(root / "raw"), "--participants", "4", "--no-anatomy"]
    assert main([*words, *STUDY.split()]) == 0
    for events in root.glob("raw/sub-*/*/func/*_events.tsv"):
        rows = "".join(f"{12 * k}\t6\t{'ab'[k % 2]}\n" for k in range(1, 11))
        events.write_text("onset\tduration\ttrial_type\n" + rows)
    for name, seconds in (("old", 60.0), ("new", 128.0)):
        (root / f"{name}.toml").write_text(RECIPE.format(seconds))
    assert finish(start(root, root / "old", "01", recipe="old.toml")) == 0
    (root / "old/sub-01/notes.txt").write_text("A user's own file.")


def on_old_outputs(root, name):
    skipped = shutil.ignore_patterns(".work", "steps.tsv")
    return shutil.copytree(root / "old", root / name, ignore=skipped)


def unbroken(root):
    """The seconds in steps, and those from the last step to the results table."""
    job = start(root, out := on_old_outputs(root, "unbroken"), "01")
    first_s, last_s = first_step(job, out), last_step(job, out)
    ended_s = wait_for(job, out, "sub-01/*_results.tsv")
    assert finish(job) == 0
    return last_s - first_s, ended_s - last_s


def kill_and_resume(root, number, late, delay_s):
    from bids_stereo.io.record import read_record

    job = start(root, out := on_old_outputs(root, f"kill-{number}"), "01")
    (last_step if late else first_step)(job, out)
    time.sleep(delay_s)
    sent = signal.SIGKILL if number % 4 else signal.SIGTERM
    if job.is_alive():
        os.kill(job.pid, sent)
    code, expected, left = finish(job), contents(root / "unbroken"), contents(out)
    record, table = read_record(out, "01"), "sub-01/sub-01_results.tsv"
    current = table in left and not record.failures and not record.outdated
    stale = current and left != expected
    same = finish(start(root, out, "01")) == 0 and contents(out) == expected
    print(
        f"{sent.name} {delay_s:.2f} s after the {'last' if late else 'first'} step: exit {code}, "
        f"{'finished' if current else 'unfinished'}, stale {stale}, then the same {same}",
        flush=True,
    )
    return same and not stale and code in (0, 75, -sent), not current


def children(pid):
    listings = Path(f"/proc/{pid}/task").glob("*/children")
    return [int(word) for listing in listings for word in listing.read_text().split()]


def kill_worker(root):
    job = start(root, out := on_old_outputs(root, "worker"), "01", own_server=True)
    first_step(job, out)
    (worker,) = (pid for server in children(job.pid) for pid in children(server))
    os.kill(worker, signal.SIGKILL)
    killed_s = time.monotonic()
    code, seconds = finish(job), time.monotonic() - killed_s
    same = finish(start(root, out, "01")) == 0 and contents(out) == contents(root / "unbroken")
    print(f"A killed worker: exit {code} after {seconds:.1f} s, then the same {same}", flush=True)
    return code == 75 and seconds < 30 and same


def together(root):
    codes = [finish(start(root, root / "in-turn", *LABELS))]
    codes += map(finish, [start(root, root / "together", label) for label in LABELS])
    found = contents(root / "together")
    same = found == contents(root / "in-turn")
    print(f"Four together: exits {codes[1:]}, {len(found)} files, the same {same}", flush=True)
    return same and not any(codes)


def measure(root, kills, at_once):
    prepare(root)
    spans_s, rng = unbroken(root), random.Random(0)
    print("Unbroken: {:.1f} s in steps, {:.2f} s in publishing and reporting".format(*spans_s))
    assert contents(root / "old") != contents(root / "unbroken")
    sys.stdout.flush()
    with ProcessPoolExecutor(at_once, FORK) as pool:
        others = [pool.submit(check, root) for check in (kill_worker, together)]
        trials = [
            pool.submit(kill_and_resume, root, number, late, rng.uniform(0, spans_s[late]))
            for number, late in ((number, number % 5 >= 3) for number in range(kills))
        ]
    passed, hit = (sum(column) for column in zip(*(one.result() for one in trials), strict=True))
    print(f"{passed} of {kills} kills passed; {hit} fell before the job had finished")
    return passed == kills and all(check.result() for check in others)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scratch", type=Path)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--at-once", type=int, default=2)
    options = parser.parse_args()
    share_imports()
    sys.exit(not measure(options.scratch.absolute(), options.kills, options.at_once))
