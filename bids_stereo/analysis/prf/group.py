"""The group models of Alvarez et al. (2021), on tables (participants, tasks, levels).

The levels are regions or eccentricity bins. NaN marks a missing cell.
"""

import warnings
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from scipy import linalg, special

from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array

FEWEST_PARTICIPANTS = 3
Term: TypeAlias = Literal["task", "level", "interaction"]


@dataclass(frozen=True)
class Effect:
    """An F test, with degrees of freedom corrected as in Greenhouse and Geisser (1959)."""

    f: float
    df: float
    df_error: float

    @property
    def p(self) -> float:
        return float(special.fdtrc(self.df, self.df_error, self.f))


def _contrasts(table: Array) -> dict[Term, Array]:
    """Orthonormal contrasts (df, cells) of each term that the table has."""
    count, tasks, levels = table.shape
    if count < FEWEST_PARTICIPANTS:
        cause = f"It needs {FEWEST_PARTICIPANTS} participants with results, and has {count}."
        raise Unworkable(cause, "Add participants.")
    task, level = linalg.helmert(tasks, full=True), linalg.helmert(levels, full=True)
    terms: dict[Term, Array] = {
        "task": np.kron(task[1:], level[:1]),
        "level": np.kron(task[:1], level[1:]),
        "interaction": np.kron(task[1:], level[1:]),
    }
    return {term: own for term, own in terms.items() if len(own)}


def _epsilon(table: Array, contrasts: Array) -> float:
    """Greenhouse and Geisser's factor. A missing cell takes its participant's mean residual."""
    cells = table.reshape(len(table), -1)
    residuals = cells - np.nanmean(cells, axis=0)
    filled = np.where(np.isnan(cells), np.nanmean(residuals, axis=1, keepdims=True), residuals)
    scores = filled @ contrasts.T
    if np.abs(scores).max() <= 1e-9 * np.nanmax(np.abs(table)):
        raise Unworkable("The participants' results do not differ.", "Check for copied data.")
    scatter = scores.T @ scores
    return float(np.trace(scatter) ** 2 / (len(contrasts) * np.sum(scatter**2)))


def repeated_anova(table: Array) -> dict[Term, Effect]:
    """The two-way repeated-measures ANOVA of a table with no missing cell."""
    import pandas as pd
    from statsmodels.stats.anova import AnovaRM

    epsilons = {term: _epsilon(table, own) for term, own in _contrasts(table).items()}
    who, task, level = np.indices(table.shape).reshape(3, -1)
    frame = pd.DataFrame({"value": table.ravel(), "who": who, "task": task, "level": level})
    within = [term for term in epsilons if term != "interaction"]
    found = AnovaRM(frame, "value", "who", within).fit().anova_table
    effects = {}
    for term, epsilon in epsilons.items():
        row = found.loc["task:level" if term == "interaction" else term]
        df, df_error = (float(epsilon * row[name]) for name in ("Num DF", "Den DF"))
        effects[term] = Effect(float(row["F Value"]), df, df_error)
    return effects


def _fit_cell_means(table: Array) -> tuple[Array, Array]:
    """The REML estimates (cells,) and their covariance."""
    from statsmodels.regression.mixed_linear_model import MixedLM, VCSpec

    count, tasks, levels = table.shape
    who, task, level = np.nonzero(np.isfinite(table))
    design = np.eye(tasks * levels)[task * levels + level]
    # Without the participants' own effects of task, each bin would count as a participant.
    random = {"who": np.ones((len(who), 1)), "task": np.eye(tasks)[task]}
    random["level"] = np.eye(levels)[level]
    blocks = [[own[who == one] for one in range(count)] for own in random.values()]
    columns = [[list(map(str, range(own.shape[1])))] * count for own in random.values()]
    model = MixedLM(
        table[who, task, level], design, who, exog_vc=VCSpec(list(random), columns, blocks)
    )
    failure = Unworkable("The model did not converge.", "Add participants, or widen the bins.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a variance of zero is no fault; convergence is checked
        try:
            fit = model.fit(method=["lbfgs", "powell"])
        except np.linalg.LinAlgError as error:
            raise failure from error
    if not fit.converged:
        raise failure
    # statsmodels' own covariance inverts the joint Hessian, which fails at a variance of zero.
    shared = sum(v * own @ own.T for v, own in zip(fit.vcomp, random.values(), strict=True))
    covariance = shared * (who[:, None] == who) + fit.scale * np.eye(len(who))
    return fit.fe_params, np.linalg.inv(design.T @ np.linalg.solve(covariance, design))


def mixed_model(table: Array) -> dict[Term, Effect]:
    """Wald F tests of task, level and their interaction, each also random over participants.

    There are two or more tasks and levels, and every cell has a participant. With no missing
    cell and no variance estimated as zero, this is the repeated-measures ANOVA.
    """
    contrasts = _contrasts(table)
    epsilons = {term: _epsilon(table, own) for term, own in contrasts.items()}
    means, covariance = _fit_cell_means(table)
    seen = np.isfinite(table)
    missing = {"task": ~seen.any(axis=2), "level": ~seen.any(axis=1), "interaction": ~seen}
    effects = {}
    for term, own in contrasts.items():
        scores, df = own @ means, len(own)
        f = scores @ np.linalg.solve(own @ covariance @ own.T, scores) / df
        df_error = max(df * (len(table) - 1) - int(missing[term].sum()), 1)
        effects[term] = Effect(float(f), epsilons[term] * df, epsilons[term] * df_error)
    return effects
