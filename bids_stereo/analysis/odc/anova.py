"""Repeated-measures ANOVAs with any number of factors, one value a participant and cell."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations

import numpy as np
from scipy import linalg

from bids_stereo.analysis.prf.group import FEWEST_PARTICIPANTS, Effect
from bids_stereo.core.errors import Unworkable
from bids_stereo.core.space import Array


@dataclass(frozen=True)
class Term:
    """An F test that assumes sphericity, and Greenhouse and Geisser's (1959) factor."""

    plain: Effect
    epsilon: float

    @property
    def corrected(self) -> Effect:
        f, df, df_error = self.plain.f, self.plain.df, self.plain.df_error
        return Effect(f, self.epsilon * df, self.epsilon * df_error)


def require_group(count: int) -> None:
    if count < FEWEST_PARTICIPANTS:
        cause = f"It needs {FEWEST_PARTICIPANTS} participants with every cell, and has {count}."
        raise Unworkable(cause, "Add participants.")


def _epsilon(table: Array, axes: Sequence[int]) -> float | None:
    """None where the term's error is zero, because it is the same in every participant."""
    bases = [linalg.helmert(levels, full=True) for levels in table.shape[1:]]
    contrasts = reduce(np.kron, [own[1:] if k in axes else own[:1] for k, own in enumerate(bases)])
    scores = (table - table.mean(axis=0)).reshape(len(table), -1) @ contrasts.T
    if np.abs(scores).max() <= 1e-9 * np.abs(table).max():
        return None
    scatter = scores.T @ scores
    return float(np.trace(scatter) ** 2 / (len(contrasts) * np.sum(scatter**2)))


def within_anova(table: Array, factors: Sequence[str]) -> dict[str, Term | None]:
    """The terms, named as "a:b", of a complete table (participants, *levels of each factor).

    A factor with one level has no terms. A term with no error to test it against is None.
    """
    import pandas as pd
    from statsmodels.stats.anova import AnovaRM

    require_group(len(table))
    varied = [axis for axis, levels in enumerate(table.shape[1:]) if levels > 1]
    if not varied:
        raise Unworkable("No factor has two levels.", "Measure at more depths.")
    if np.ptp(table, axis=0).max() <= 1e-9 * np.abs(table).max():
        raise Unworkable("The participants' results do not differ.", "Check for copied data.")
    frame = pd.DataFrame(np.indices(table.shape).reshape(table.ndim, -1).T)
    frame.columns = ["participant", *factors]
    frame["value"] = ((table - table.mean()) / table.std()).ravel()
    with np.errstate(divide="ignore", invalid="ignore"):
        model = AnovaRM(frame, "value", "participant", [factors[axis] for axis in varied])
        found = model.fit().anova_table
    terms: dict[str, Term | None] = {}
    for order in range(1, len(varied) + 1):
        for axes in combinations(varied, order):
            name, epsilon = ":".join(factors[axis] for axis in axes), _epsilon(table, axes)
            plain = Effect(*map(float, found.loc[name, ["F Value", "Num DF", "Den DF"]]))
            terms[name] = None if epsilon is None else Term(plain, epsilon)
    return terms
