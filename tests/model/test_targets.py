import numpy as np
import pytest
from scipy import stats

import jaxpo
from tests.support import grouped, small

EQUAL = np.full(8, 1 / 8)


@pytest.fixture
def pdf():
    return jaxpo.gain_pdf(grouped().problem(), EQUAL)


def mass(target, low=-np.inf, high=np.inf):
    inside = np.clip(target.grid, low, high)
    return np.trapezoid(np.interp(inside, target.grid, target.density), inside)


def test_the_default_bandwidth_and_grid(pdf):
    gains = grouped().gains(EQUAL)
    probabilities = grouped().probabilities
    std = np.sqrt(np.cov(gains, aweights=probabilities, ddof=0))
    width = 1.06 * std * (1 / (probabilities @ probabilities)) ** -0.2
    assert pdf.bandwidth == pytest.approx(width)
    np.testing.assert_allclose(
        pdf.grid, np.linspace(gains.min() - 5 * width, gains.max() + 5 * width, 512)
    )
    np.testing.assert_allclose(
        pdf.density, stats.norm.pdf(pdf.grid[:, None], gains, width) @ probabilities, atol=1e-12
    )


def test_silverman_and_the_floors():
    def bandwidth(gains, rule):
        return jaxpo.Target.from_samples(gains, bandwidth=rule).bandwidth

    gains = np.random.default_rng(0).standard_t(2, 60)
    quartiles = np.sort(gains)[[14, 44]]
    assert bandwidth(gains, "silverman") == pytest.approx(
        0.9 * np.diff(quartiles)[0] / 1.34 * 60**-0.2, rel=0.1
    )
    tied = np.append(np.zeros(55), np.ones(5))
    assert bandwidth(tied, "silverman") == pytest.approx(0.9 * tied.std() * 60**-0.2)
    for level in 0, 1e9:
        assert 0 < bandwidth(np.full(60, level), "scott") <= 1e-9 * max(level, 1)


def test_it_is_not_renormalised_and_reports_the_mass_outside(pdf):
    part = jaxpo.gain_pdf(grouped().problem(), EQUAL, grid=np.linspace(0, 0.2, 512))
    assert part.mass_outside == pytest.approx(pdf.cdf(0), abs=1e-9)
    assert np.trapezoid(part.density, part.grid) == pytest.approx(1 - part.mass_outside, abs=1e-5)
    assert part.mass_outside > 0.3


@pytest.mark.parametrize("kernel", ["gaussian", "triangular", "epanechnikov", "rectangular"])
def test_cdf_quantiles_and_tails(kernel):
    pdf = jaxpo.gain_pdf(small().problem(), EQUAL, kernel=kernel)
    levels = np.array([0.05, 0.5, 0.9])
    gains = pdf.quantile(levels)
    np.testing.assert_allclose(
        [mass(pdf, high=gain) for gain in gains],
        levels,
        atol=3e-3 if kernel == "rectangular" else 1e-4,
    )
    np.testing.assert_allclose(pdf.probability_above(gains), 1 - levels, atol=1e-12)


def test_the_band_has_the_width_that_theory_gives():
    pdf = jaxpo.gain_pdf(small().problem(), EQUAL)
    lower, upper = pdf.band(draws=2000)
    error = stats.norm.pdf(pdf.grid[:, None], pdf.gains, pdf.bandwidth).std(axis=1) / np.sqrt(60)
    middle = pdf.density > pdf.density.max() / 3
    np.testing.assert_allclose((upper - lower)[middle], 2 * 1.645 * error[middle], rtol=0.08)
    np.testing.assert_array_equal(pdf.band(draws=2000)[0], lower)
    assert (pdf.band(draws=2000, seed=1)[0] != lower).any()


def test_boost_high_gains_is_the_stated_mixture(pdf):
    above = pdf.mean + 0.5 * pdf.std
    s = pdf.std
    target = jaxpo.boost_high_gains(pdf, above=above, extra=0.1)
    before = stats.norm.pdf(target.grid[:, None], pdf.gains, pdf.bandwidth) @ pdf.probabilities
    part = 0.1 / (
        stats.norm.cdf(1) - stats.norm.sf(above, pdf.gains, pdf.bandwidth) @ pdf.probabilities
    )
    np.testing.assert_allclose(
        target.density,
        (1 - part) * before + part * stats.norm.pdf(target.grid, above + s, s),
        atol=1e-11,
    )
    np.testing.assert_allclose(
        target.weight, stats.logistic.cdf(target.grid, above, 0.1 * s), atol=1e-15
    )
    assert target.grid[-1] >= above + 6 * s
    assert target.bandwidth == pdf.bandwidth
    assert mass(target, above) == pytest.approx(pdf.probability_above(above) + 0.1, abs=1e-4)


def test_targets_for_losses_a_band_and_modes(pdf):
    low, high = pdf.quantile([0.2, 0.6])
    trimmed = jaxpo.trim_losses(pdf, below=low, remove=0.08)
    band = jaxpo.boost_band(pdf, above=low, below=high, extra=0.15)
    modes = jaxpo.add_modes(pdf, at=[-0.1, 0.1], share=0.3, width=0.005)
    assert [mass(each) for each in (trimmed, band, modes)] == pytest.approx([1, 1, 1], abs=1e-4)
    assert mass(trimmed, high=low) == pytest.approx(0.12, abs=1e-4)
    assert mass(band, low, high) == pytest.approx(0.55, abs=1e-4)
    assert mass(modes, 0.08, 0.12) == pytest.approx(
        0.15 + 0.7 * np.diff(pdf.cdf([0.08, 0.12]))[0], abs=1e-3
    )
    peak = stats.logistic.cdf(0.01 / (0.1 * pdf.std)) ** 2
    np.testing.assert_allclose(modes.region([-0.1, 0, 0.1]), [peak, 0, peak], atol=1e-12)
    assert band.region.probability(pdf) == pytest.approx(0.4)


def test_bad_targets_are_refused(pdf):
    attempts = {
        "0.841 at most": lambda: jaxpo.boost_high_gains(pdf, above=pdf.mean, extra=0.5),
        "from 0 to 1, not 10": lambda: jaxpo.boost_high_gains(pdf, above=0, extra=10),
        "can remove": lambda: jaxpo.trim_losses(pdf, below=-0.05, remove=0.5),
        "rising order": lambda: jaxpo.Target(pdf.grid[::-1], pdf.density),
        "grid has 512 points": lambda: jaxpo.Target(pdf.grid, pdf.density[1:]),
        "not negative": lambda: jaxpo.Target(pdf.grid, -pdf.density),
        "nothing to match": lambda: jaxpo.Target(pdf.grid, pdf.density, weight=0),
        "bandwidth must be positive": lambda: jaxpo.Target(pdf.grid, pdf.density, bandwidth=0),
    }
    for cause, attempt in attempts.items():
        with pytest.raises(jaxpo.InputError, match=cause):
            attempt()
