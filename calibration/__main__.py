"""Run the calibration, print its table, and exit with 1 if a statistic fails."""

import argparse
import sys
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

from threadpoolctl import threadpool_limits

from calibration import depth, disparity, odc
from calibration.suite import ALPHA, Count, PValues, Suite, p_values

SUITES = (disparity.SUITE, odc.SUITE, depth.SUITE)


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 1 or more")
    return int(text)


def _parse(arguments: Sequence[str], suites: Sequence[Suite]) -> argparse.Namespace:
    known = [name for suite in suites for name in suite.statistics]
    parser = argparse.ArgumentParser(prog="python -m calibration", description=__doc__)
    add = parser.add_argument
    add("--sets", type=_positive, default=200, help="null data sets (%(default)s)")
    add("--weak-sets", type=_positive, default=40, help="data sets with a signal (%(default)s)")
    add("--statistics", nargs="+", choices=known, default=known, help="only these (all)")
    add("--processes", type=_positive, default=2, help="processes (%(default)s)")
    add("--cache", type=Path, help="keep the fitted data sets in this folder, and reuse them")
    return parser.parse_args(arguments)


def _measure(suite: Suite, options: argparse.Namespace) -> list[PValues]:
    seeds = range(options.sets + options.weak_sets)
    weak = [index >= options.sets for index in seeds]
    own_seeds = [*range(options.sets), *range(options.weak_sets)]
    results = []
    with ProcessPoolExecutor(options.processes, None, threadpool_limits, (1,)) as pool:
        for result in pool.map(partial(p_values, suite, options.cache), own_seeds, weak):
            results.append(result)
            if len(results) % 20 == 0:
                print(f"{suite.name}: {len(results)} of {len(seeds)} data sets", file=sys.stderr)
    return results


def _print_table(suite: Suite, statistics: Sequence[str], results: Sequence[PValues]) -> bool:
    """Print a Markdown table, and say whether every statistic passed."""
    print(f"\n{suite.name}: data sets with p < {ALPHA}. The weak signal: {suite.weak_signal}\n")
    print("| Statistic | Noise | Limit | Noise, paper's variant | Weak signal | Verdict |")
    print("|---|---|---|---|---|---|")
    verdicts = []
    for name in statistics:
        null, paper, weak = (Count.of(results, (name, c)) for c in ("null", "paper", "weak"))
        verdict = "passes" if null.found <= null.limit else "FAILS: too many"
        # A statistic that never gives a p would otherwise pass without having been tested.
        verdicts.append(verdict if null.tested or weak.tested else "FAILS: no p")
        print(f"| `{name}` | {null} | {null.limit} | {paper} | {weak} | {verdicts[-1]} |")
    return set(verdicts) == {"passes"}


def main(arguments: Sequence[str], suites: Sequence[Suite] = SUITES) -> int:
    options, passed = _parse(arguments, suites), True
    wanted = set(options.statistics)
    for suite in suites:
        if statistics := [name for name in suite.statistics if name in wanted]:
            analyses = tuple(one for one in suite.analyses if wanted & set(one.statistics))
            results = _measure(replace(suite, analyses=analyses), options)
            passed &= _print_table(suite, statistics, results)
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
