"""A certificate's report. The page has no scripts and loads no files, so it can be saved and sent."""

import base64
from collections.abc import Sequence

import numpy as np

from isosketch.analysis.theory.density import ratio_density
from isosketch.api.pages import rendering
from isosketch.api.pages.plots import Axis, Bar, Plot, Point, density_axis
from isosketch.api.pages.rendering import number, ratio
from isosketch.certificates.corrections import corrections
from isosketch.certificates.summary import (
    HEADLINES,
    SEARCHES,
    distance_names,
    guarantee_sentence,
    k_means_sentence,
    sample_percents,
    spot_check_of,
    verdict_sentence,
    worst_percent,
    wrong_sketch_percents,
)
from isosketch.models.certificate import Certificate, Histogram, Pair
from isosketch.models.certificate_2 import Measured2

_MAX_BARS = 90


def render(certificate: Certificate) -> str:
    measured, corpus = certificate.measured, spot_check_of(certificate)
    compared, plain = distance_names(certificate)
    return rendering.render(
        "report.html",
        policy=rendering.CSP_NO_SCRIPTS,
        certificate=certificate,
        measured=measured,
        guarantee=certificate.guarantee,
        verdict_sentence=verdict_sentence(certificate),
        guarantee_sentence=guarantee_sentence(certificate),
        headline=HEADLINES[certificate.verdict] if certificate.verdict else "No verdict",
        k_means_sentence=k_means_sentence(certificate),
        corrections=corrections(certificate),
        # The figures that only format 2 has.
        more=measured if isinstance(measured, Measured2) else None,
        searches=SEARCHES,
        worst_percent=worst_percent(certificate),
        sample=measured.sample and sample_percents(measured.sample),
        corpus=corpus,
        wrong_sketches=corpus and wrong_sketch_percents(corpus),
        compared=compared,
        plain=plain,
        ratios=_ratios(certificate, compared),
        distances=_distances(certificate, plain),
        violating=_violating(certificate),
        document=base64.b64encode(certificate.model_dump_json().encode()).decode(),
    )


def _violating(certificate: Certificate) -> Sequence[Pair]:
    """Return the worst pairs that are outside eps.

    This uses the certificate's count. Comparing with eps again could contradict the verdict by rounding.
    """
    measured = certificate.measured
    counted = measured.worst_pairs[: measured.violations or 0]
    if measured.method == "all_pairs" or certificate.eps is None:
        return counted
    # A pair that was drawn twice is counted twice, but listed once.
    return [*counted[:1], *(pair for pair in counted[1:] if abs(pair.ratio - 1) > certificate.eps + 1e-9)]


def _mark_worst(plot: Plot, certificate: Certificate, points: Sequence[Point]) -> None:
    violating = len(_violating(certificate))
    plot.dots("worst", points[violating:], "Worst pairs", radius=3.5)
    plot.dots("outside", points[:violating], "Outside the limit", radius=3.5)


def _ratios(certificate: Certificate, compared: str) -> Plot | None:
    """Plot the histogram of ratios, with the band that eps allows and the theoretical distribution."""
    measured, eps = certificate.measured, certificate.eps
    if measured.histogram is None:
        return None
    least, most = measured.histogram.edges[0], measured.histogram.edges[-1]
    reach = 1.15 * (eps or 0)
    x = Axis("ratio, sketch ÷ original", max(0, min(0.98 * least, 1 - reach)), max(1.02 * most, 1 + reach))
    bars = _bars(measured.histogram, x)
    grid = x.grid()
    law = ratio_density(certificate, grid)
    plot = Plot(
        f"Histogram of the ratios of {compared}, which run from {ratio(measured.min_ratio or 0)} "
        f"to {ratio(measured.max_ratio or 0)}",
        x,
        density_axis(bars, law),
    )
    if eps is not None:
        plot.band(1 - eps, 1 + eps, f"Allowed: 1 ± {number(eps)}")
    if eps is not None and measured.violations:
        plot.bars("measured", _between(bars, 1 - eps, 1 + eps), "Measured")
        plot.bars("outside", [*_between(bars, x.low, 1 - eps), *_between(bars, 1 + eps, x.high)])
    else:
        plot.bars("measured", bars, "Measured")
    if law:
        plot.law(grid, law)
    _mark_worst(plot, certificate, [(pair.ratio, 0) for pair in measured.worst_pairs])
    return plot


def _bars(histogram: Histogram, x: Axis) -> list[Bar]:
    """Turn the bins into bars with a total area of 1. Bins too thin to see are joined or widened."""
    thinnest = (x.high - x.low) / _MAX_BARS
    edges, counts = [histogram.edges[0]], [0]
    for edge, count in zip(histogram.edges[1:], histogram.counts, strict=True):
        counts[-1] += count
        if edge - edges[-1] >= thinnest and histogram.edges[-1] - edge >= thinnest:
            edges.append(edge)
            counts.append(0)
    edges.append(histogram.edges[-1])
    if edges[-1] - edges[0] < thinnest:
        start = min(max(x.low, (edges[0] + edges[-1] - thinnest) / 2), x.high - thinnest)
        edges = [start, start + thinnest]
    pairs = sum(counts)
    return [
        (left, right, count / pairs / (right - left))
        for left, right, count in zip(edges, edges[1:], counts, strict=False)
        if count
    ]


def _between(bars: Sequence[Bar], low: float, high: float) -> list[Bar]:
    return [
        (max(left, low), min(right, high), top) for left, right, top in bars if left < high and right > low
    ]


def _distances(certificate: Certificate, plain: str) -> Plot | None:
    """Plot each pair's projected distance against its original one, with the wedge that eps allows."""
    measured = certificate.measured
    if measured.scatter is None:
        return None
    drawn = list(zip(measured.scatter.original, measured.scatter.projected, strict=True))
    worst = [(pair.original, pair.projected) for pair in measured.worst_pairs]
    least, most = np.min([*drawn, *worst]), np.max([*drawn, *worst])
    least, most = max(0, least - 0.04 * most), 1.04 * most
    plot = Plot(
        f"Scatter plot of the {plain} of {len(drawn)} pairs, before and after projection",
        Axis("original", least, most),
        Axis("from the sketches", least, most),
    )
    end = plot.x.high
    outside = []
    if certificate.plain_range:
        low, high = certificate.plain_range
        label = f"Allowed: × {number(low)} to × {number(high)}"
        plot.area("band", [(0, 0), (end, low * end), (end, high * end)], label)
        if measured.violations:
            outside = [point for point in drawn if not low <= point[1] / point[0] <= high]
    plot.line("guide", [(0, 0), (end, end)], "Unchanged")
    label = "Pairs" if len(drawn) == measured.pairs else "Random pairs"
    plot.dots("measured", [point for point in drawn if point not in outside], label, radius=2)
    plot.dots("outside", outside, radius=2)
    _mark_worst(plot, certificate, worst)
    return plot
