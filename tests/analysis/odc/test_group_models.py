import numpy as np
import pytest
from scipy import stats

from bids_stereo.analysis.odc.anova import within_anova
from bids_stereo.analysis.odc.depth_models import compare_depth_models
from bids_stereo.core.errors import Unworkable
from tests.analysis.odc.group_profiles import AS_ACCURACY, DEPTHS, profiles


def test_the_anova_agrees_with_sums_of_squares_and_paired_t():
    table = np.random.default_rng(0).normal(size=(7, 2, 2, 5)).cumsum(axis=-1)
    terms = within_anova(table, ["eye", "task", "depth"])
    assert len(terms) == 7
    paired = stats.ttest_rel(*table.mean(axis=(2, 3)).T)
    assert terms["eye"].plain.f == pytest.approx(paired.statistic**2)
    assert terms["eye"].corrected.p == pytest.approx(paired.pvalue)

    effect = (table[:, :, 0] - table[:, :, 1]).mean(axis=1)
    effect -= effect.mean(axis=1, keepdims=True)
    f = (7 * np.sum(effect.mean(axis=0) ** 2) / 4) / (np.sum((effect - effect.mean(0)) ** 2) / 24)
    roots = np.linalg.eigvalsh(np.cov(effect.T))
    epsilon = roots.sum() ** 2 / (4 * np.sum(roots**2))
    term = terms["task:depth"]
    assert (term.plain.f, term.plain.df, term.plain.df_error) == pytest.approx((f, 4, 24))
    assert term.corrected.p == pytest.approx(stats.f.sf(f, 4 * epsilon, 24 * epsilon))


def test_a_term_without_error_is_not_tested():
    table = np.random.default_rng(0).normal(size=(5, 1, 4)) + np.array([[0], [1]])
    terms = within_anova(table, ["task", "depth"])
    assert [name for name, term in terms.items() if term] == ["depth"]


def test_the_density_from_the_scatter_is_the_normal_one():
    from bids_stereo.analysis.odc.depth_sampler import _log_normal

    points = np.random.default_rng(0).normal(size=(5, 3))
    covariance = np.cov(points.T) + np.eye(3)
    expected = stats.multivariate_normal(cov=covariance).logpdf(points).sum()
    found = float(_log_normal(covariance, points.T @ points, 5)) - 7.5 * np.log(2 * np.pi)
    assert found == pytest.approx(expected)


def test_a_peak_is_found_in_any_units():
    values = profiles(np.random.default_rng(1), bend=AS_ACCURACY, peak=0.35)
    found, scaled = (compare_depth_models(DEPTHS, own, 0) for own in (values, values / 2**20))
    assert found.peak.low < 0.35 < found.peak.high < found.peak.low + 0.15
    assert scaled.peak == pytest.approx(found.peak)
    assert scaled.gains["loo"] == pytest.approx(found.gains["loo"])
    least_squares = np.polyfit(DEPTHS, values.mean(axis=0), 2)[0]
    assert found.fits["quadratic"].coefficient(2).value == pytest.approx(least_squares, rel=0.1)


def test_a_straight_profile_is_not_curved():
    found = compare_depth_models(DEPTHS, profiles(np.random.default_rng(2)), 0)
    assert found.gains and not found.curved and found.peak is None
    assert found.fits["linear"].coefficient(1).low > 0


@pytest.mark.parametrize(
    ("shape", "cause"), [((2, 6), "3 participants"), ((7, 3), "4 depths"), ((7, 6), "same shape")]
)
def test_what_cannot_be_modelled_is_named(shape, cause):
    with pytest.raises(Unworkable, match=cause):
        compare_depth_models(DEPTHS[: shape[1]], np.ones(shape), 0)
