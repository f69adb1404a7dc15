"""A certificate's verdict and guarantee as sentences, for the report and the terminal.

Every bound is rounded in the direction that keeps its sentence true.
"""

from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal

from isosketch.models.certificate import Certificate, SampleBound

_DISTANCE_NAMES = {
    "euclidean": "squared distance",
    "cosine": "cosine distance",
    "mahalanobis": "squared Mahalanobis distance",
    "angle": "cosine distance, as estimated from the bits,",
    "l1": "ℓ1 distance, as estimated by the median,",
}


def verdict_sentence(certificate: Certificate) -> str:
    """Say what was measured on the batch."""
    measured, sampled = certificate.measured, certificate.measured.method == "sampled"
    if not measured.pairs or measured.max_distortion is None:
        among = "among the sampled pairs" if sampled else "in this batch"
        return f"Nothing to check: no two rows {among} are far enough apart to have a ratio."
    noun = "pair" if measured.pairs == 1 else "pairs"
    pairs = f"{measured.pairs:,} sampled {noun}" if sampled else f"{measured.pairs:,} {noun}"
    name, worst = _DISTANCE_NAMES[measured.distance], worst_percent(certificate)
    if certificate.eps is None:
        return f"Over {pairs}, {name} changed by {worst} at worst. No eps was given, so there is no verdict."
    allowed = _in_full(certificate.eps)
    if measured.violations:
        return (
            f"Violated: in {measured.violations:,} of {pairs}, {name} changed by more than {allowed}. "
            f"The worst changed by {worst}."
        )
    held = f"over {pairs}, {name} stayed within {allowed}. The worst changed by {worst}."
    if measured.sample is None:
        return f"Holds: {held}"
    share, confidence = sample_percents(measured.sample)
    return (
        f"Holds on a sample: {held} With {confidence} confidence, at most {share} of all pairs are "
        "outside the limit."
    )


def sample_percents(sample: SampleBound) -> tuple[str, str]:
    """The bound on the share of violations, rounded up, and its confidence, rounded down."""
    return _at_most(sample.max_violating_fraction), _percent(sample.confidence, ROUND_FLOOR, digits=12)


def guarantee_sentence(certificate: Certificate) -> str:
    """Say what the theorem gives for any data."""
    guarantee = certificate.guarantee
    if guarantee.basis == "none":
        return "No theorem covers this projection, so only the measured figures apply."
    vectors = f"any {guarantee.n_points:,} vectors chosen without knowledge of the seed"
    failure, eps = guarantee.failure_probability, certificate.eps
    if eps is not None and failure is not None and failure < 1:
        return (
            f"For {vectors}, the chance that any pair changes by more than {_in_full(eps)} "
            f"is at most {_rounded_up(failure)}."
        )
    if guarantee.proved_eps is None:
        proved = f"The theorem proves no eps below 1 for all pairs of {guarantee.n_points:,} vectors."
    else:
        proved = (
            f"For {vectors}, every pair stays within {_at_most(guarantee.proved_eps)}, "
            f"except with a probability of at most {guarantee.delta:g}."
        )
    share = guarantee.pair_failure_probability
    if eps is None or share is None or share >= 1:
        return proved
    return f"{proved} On average, at most {_at_most(share)} of pairs change by more than {_in_full(eps)}."


def worst_percent(certificate: Certificate) -> str:
    """The largest distortion, to four digits. Close to eps, it is rounded to the side that it lies on."""
    worst, eps = certificate.measured.max_distortion or 0.0, certificate.eps
    if eps is None or abs(worst - eps) > eps / 1000:
        return _percent(worst, ROUND_HALF_EVEN)
    return _percent(worst, ROUND_CEILING if certificate.measured.violations else ROUND_FLOOR)


def _rounded_up(chance: float) -> str:
    """A probability, rounded up to two significant digits."""
    return f"{float(Context(prec=2, rounding=ROUND_CEILING).create_decimal(repr(chance))):g}"


def _at_most(share: float) -> str:
    return _percent(share, ROUND_CEILING)


def _in_full(eps: float) -> str:
    return _percent(eps, ROUND_CEILING, digits=12)


def _percent(share: float, rounding: str, digits: int = 4) -> str:
    shown = Context(prec=digits, rounding=rounding).multiply(Decimal(repr(share)), 100)
    return f"{float(shown):,.12g}%"
