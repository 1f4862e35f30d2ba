import numpy as np
import pytest
from scipy import stats

from bids_stereo.analysis.prf.group import mixed_model, repeated_anova
from bids_stereo.core.errors import Unworkable


def table(seed, effect=0.0, shape=(7, 2, 4)):
    """Participants differ in their level, and in their effects of both factors."""
    rng, (count, tasks, levels) = np.random.default_rng(seed), shape
    shapes = [(count, 1, 1), (count, tasks, 1), (count, 1, levels)]
    values = sum(rng.normal(0, 0.2, own) for own in shapes) + rng.normal(0, 0.1, shape)
    return 2 + values + effect * np.arange(tasks)[:, None] + 0.3 * np.arange(levels)


def test_the_anova_of_two_tasks_is_the_paired_t_test():
    values = table(0, 0.2)
    paired, found = stats.ttest_rel(*values.mean(axis=2).T), repeated_anova(values)["task"]
    assert (found.f, found.p) == pytest.approx((paired.statistic**2, paired.pvalue))


def test_the_correction_is_the_textbook_epsilon():
    values = table(1, shape=(7, 4, 1))
    centring = np.eye(4) - 1 / 4
    spread = np.linalg.eigvalsh(centring @ np.cov(values[..., 0].T) @ centring)
    (effect,) = repeated_anova(values).values()
    assert effect.df == pytest.approx(spread.sum() ** 2 / np.sum(spread**2))


def test_the_mixed_model_of_a_full_table_is_the_anova():
    values = table(2, 0.2)
    mixed = mixed_model(values)
    for term, effect in repeated_anova(values).items():
        assert mixed[term].f == pytest.approx(effect.f, rel=0.02)
        assert mixed[term].df_error == pytest.approx(effect.df_error)


@pytest.mark.parametrize("effect", [0.0, 0.6])
def test_the_mixed_model_finds_only_a_true_effect_with_missing_cells(effect):
    values = table(3, effect)
    values[0, 1, 3] = values[2, 0, 0] = np.nan
    assert (mixed_model(values)["task"].p < 0.05) == (effect > 0)


def test_too_few_or_identical_participants_are_refused():
    with pytest.raises(Unworkable, match="needs 3 participants"):
        mixed_model(table(0)[:2])
    with pytest.raises(Unworkable, match="do not differ"):
        repeated_anova(table(0)[[0, 0, 0]])
