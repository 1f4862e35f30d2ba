"""The receptive-field fit beside its peers and against known truths, in CPU time on one thread.

python -m benchmarks.prf [peers] [scaling] [accuracy]
"""

import importlib.util
import os
import queue
import resource
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.analyses import timed
from bids_stereo.analysis.prf.design import Design, span, without
from bids_stereo.analysis.prf.fit import fit_prf
from bids_stereo.analysis.prf.hrf import fit_hrf
from bids_stereo.analysis.prf.response import step_response
from bids_stereo.analysis.prf.types import Hrf
from bids_stereo.core.recipe import Prf
from tests.analysis.prf import bars as made

DATA = Path(os.environ.get("BIDS_STEREO_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
REFINED = slice(None, None, 7)  # the series that prfpy refines; its time is scaled to all


def prfpy(run, hrf):
    """A grid of 8,000 fields, then L-BFGS-B. Without ``hrf``, prfpy's default response."""
    from prfpy.fit import Iso2DGaussianFitter
    from prfpy.model import Iso2DGaussianModel
    from prfpy.stimulus import PRFStimulus2D

    frames, tr_s = run.apertures.frames.transpose(1, 0, 2)[::-1], run.apertures.frame_s
    spare = frames.shape[1] - frames.shape[0]  # prfpy takes only square screens
    square = np.pad(frames, ((spare // 2, spare - spare // 2), (0, 0), (0, 0)))
    half_deg = float(run.apertures.x_deg[-1])
    stimulus = PRFStimulus2D(2 * np.tan(np.radians(half_deg)), 1, square, tr_s)
    model = Iso2DGaussianModel(stimulus)
    bounds = [(-1.5 * half_deg, 1.5 * half_deg)] * 2 + [(0.1, 2 * half_deg), (0, 1e3), (-1e3, 1e3)]
    if hrf is None:
        bounds += [(1, 1), (0, 0)]
    else:
        model.hrf = np.diff(step_response(hrf, (np.arange(31) - 0.5) * tr_s))[None]
    fitter = Iso2DGaussianFitter(run.series.T, model)
    steps = np.linspace(0.1, 1, 20) ** 2 * half_deg
    angles = np.linspace(0, 2 * np.pi, 20, endpoint=False)
    _, grid_s = timed(lambda: fitter.grid_fit(steps, angles, steps + 0.1, grid_bounds=[(0, 1e3)]))
    some = Iso2DGaussianFitter(run.series.T[REFINED], model)
    start = fitter.gridsearch_params[REFINED][:, [*range(len(bounds)), -1]]
    _, refine_s = timed(lambda: some.iterative_fit(1e-4, starting_params=start, bounds=bounds))
    return some.iterative_search_params[:, -1], grid_s + refine_s * fitter.n_units / some.n_units


def pyprf(run, hrf):
    """Its search alone, on its default 40 by 40 by 40 grid. The models are ours, and not timed."""
    from pyprf.analysis.find_prf_cpu import find_prf_cpu

    x, y = (np.linspace(-side / 2, side / 2, 40) for side in run.apertures.extent_deg)
    sizes = np.linspace(0.2, 7, 40)
    (block,) = Design([run], hrf).blocks
    models = np.stack([block.mixed.level(s).on_lattice(x, y, s) for s in sizes], axis=2)
    models = (models @ block.basis.T.astype("f4"))[:, :, :, None] * 100
    results, series = queue.Queue(), np.ascontiguousarray(run.series)
    _, seconds = timed(lambda: find_prf_cpu(1, x, y, sizes, series, models, "cython", results))
    *_, r2, amplitude = results.get()
    # It allows negative amplitudes, which are another model.
    return np.where(amplitude[:, 0] > 0, r2, np.nan)[REFINED], seconds


def peers():
    run, theirs = made.szinte(DATA / "prf-szinte2024")
    count = run.series.shape[1]
    (hrf, sentence), seconds = timed(lambda: fit_hrf([run], Prf()))
    print(f"{sentence} That took {seconds:.1f} s.")
    for name, response in ("SPM's", Hrf()), ("the fitted", hrf):
        # A copy of the apertures each time, so that nothing is kept from the last fit.
        fresh = [[replace(run, apertures=replace(run.apertures))] for _ in range(5)]
        trials = [timed(lambda r=runs, h=response: fit_prf(r, h, Prf())) for runs in fresh]
        fit, ours_s = trials[0][0], np.median([seconds for _, seconds in trials])
        apart = np.median(np.hypot(fit.x_deg - theirs.x, fit.y_deg - theirs.y))
        print(
            f"ours, {name} response: {count / ours_s:.0f} series/s, median R2 "
            f"{np.median(fit.r2):.3f}, {apart:.2f} deg from braincoder's stored fit"
        )
    for peer, response in (prfpy, None), (prfpy, hrf), (pyprf, hrf):
        if not importlib.util.find_spec(peer.__name__):
            print(f"{peer.__name__} cannot be imported, and was not run")
            continue
        r2, seconds = peer(run, response)
        ours, r2 = fit.r2[REFINED][np.isfinite(r2)], r2[np.isfinite(r2)]
        print(
            f"{peer.__name__}, {'the fitted' if response else 'its own'} response: "
            f"{count / seconds:.1f} series/s, ours is {seconds / ours_s:.0f} times as fast; on "
            f"{len(r2)} series, median R2 {np.median(r2):.4f} against {np.median(ours):.4f}, "
            f"at most {np.max(r2 - ours):.4f} above ours"
        )
    print("braincoder and popeye have no adapter here, and were not run")


def scaling():
    """300 volumes that show a sequence twice, so the halves and CCnorm are included."""
    apertures = made.bars((0, 45, 90, 180, 225, 270) * 2, shape=(100, 75))
    clean = made.run_of(apertures, made.drives(apertures, made.some_fields(1000)))
    seconds = []
    for copies in 10, 100:
        # One series in two is noise alone, which takes more steps.
        series = np.hstack([made.noisy(clean, n, gain=n % 2).series for n in range(copies)])
        runs = [replace(clean, series=series)]
        seconds.append(timed(lambda runs=runs: fit_prf(runs, Hrf(), Prf()))[1])
        peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(f"{series.shape}: {series.shape[1] / seconds[-1]:.0f} series/s, {peak_gb:.2f} GB")
    print(f"ten times the series take {seconds[1] / seconds[0]:.1f} times as long")


def least_error_deg(apertures, fields, delay_s):
    """The median distance at the Cramer-Rao bound, with noise as strong as the signal."""

    def cleaned(moved):
        run = made.run_of(apertures, made.drives(apertures, moved), delay_s=delay_s)
        return without(span(run.nuisance), run.series.astype(float)).T

    signal = cleaned(fields)
    slopes = [(cleaned(fields + by) - cleaned(fields - by)) / 0.04 for by in 0.02 * np.eye(3)]
    jacobian = np.stack([*slopes, signal], axis=1) / signal.std(axis=1)[:, None, None]
    spread = np.linalg.cholesky(np.linalg.inv(jacobian @ jacobian.transpose(0, 2, 1))[:, :2, :2])
    draws = np.random.default_rng(0).standard_normal((len(fields), 2, 100))
    return np.median(np.linalg.norm(spread @ draws, axis=1))


def accuracy():
    for steps in 20, 32:
        print(f"eight sweeps of {steps} volumes")
        recovery(made.bars(range(0, 360, 45), steps=steps), made.some_fields(2000, seed=100))


def recovery(apertures, fields):
    drive = made.drives(apertures, fields)
    clean = made.run_of(apertures, drive)
    distance, size = made.errors(fit_prf([clean], Hrf(), Prf()), fields)
    print(f"no noise: at most {distance.max():.4f} deg and {abs(size).max():.2%} in size")
    for delay_s in 4.5, 6.0, 7.5:
        runs = [made.noisy(made.run_of(apertures, drive, delay_s=delay_s), 100)]
        hrf = fit_hrf(runs, Prf())[0]
        fit = fit_prf(runs, hrf, Prf())
        distance, size = made.errors(fit, fields)
        print(
            f"delay {delay_s} s, found {hrf.response_delay_s:.2f} s: R2 {np.median(fit.r2):.2f}, "
            f"median {np.median(distance):.2f} deg "
            f"(bound {least_error_deg(apertures, fields[:400], delay_s):.2f}), "
            f"size bias {np.median(size):+.1%}"
        )
    fit = fit_prf([made.noisy(clean, seed, gain=0) for seed in (101, 102)], Hrf(), Prf())
    print(
        f"noise: median held-out R2 {np.median(fit.r2_heldout):.3f}, above 0 in "
        f"{np.mean(fit.r2_heldout > 0):.1%}, a CCnorm in {np.isfinite(fit.ccnorm).mean():.2%}"
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (peers, scaling, accuracy)}
    with threadpool_limits(1):
        for chosen in sys.argv[1:] or parts:
            parts[chosen]()
