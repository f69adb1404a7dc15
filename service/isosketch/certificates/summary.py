"""A certificate's verdict and guarantee as sentences, for the report and the terminal.

Every bound is rounded in the direction that keeps its sentence true.
"""

from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal

from isosketch.certificates.corrections import is_whitened
from isosketch.models.certificate import Certificate, SampleBound
from isosketch.models.certificate_2 import Certificate2, Guarantee2, Measured2, SpotCheck

# The name of each distance when it is squared, and when it is plain.
_DISTANCE_NAMES = {
    "euclidean": ("squared distance", "distance"),
    "cosine": ("cosine distance", "distance at unit length"),
    "mahalanobis": ("squared Mahalanobis distance", "Mahalanobis distance"),
    "angle": ("cosine distance", "distance at unit length"),
    "l1": ("ℓ1 distance", "ℓ1 distance"),
}
HEADLINES = {
    "holds": "Holds",
    "holds_on_sample": "Holds on a sample",
    "violated": "Violated",
    "nothing_to_check": "Nothing to check",
}
SEARCHES = {
    "float_queries": "each query's original vector was compared with every stored code",
    "sketched_queries": "each query's stored sketch was compared with every other stored sketch",
}


def is_plain(certificate: Certificate) -> bool:
    """Whether eps and the ratios are about plain distances, and not squared ones."""
    if isinstance(certificate, Certificate2):
        return certificate.options.distances == "plain"
    return certificate.measured.distance == "l1"


def distance_names(certificate: Certificate) -> tuple[str, str]:
    """The name of the quantity that the ratios compare, and the name of the plain distance."""
    squared, plain = _DISTANCE_NAMES[certificate.measured.distance]
    return plain if is_plain(certificate) else squared, plain


def asked_for(certificate: Certificate) -> str:
    """What the verdict is about, such as "eps 0.3 and recall 0.9"."""
    targets = {"eps": certificate.eps, "recall": _target_recall(certificate)}
    return " and ".join(f"{name} {value:.15g}" for name, value in targets.items() if value is not None)


def verdict_sentence(certificate: Certificate) -> str:
    """Say what was measured on the batch."""
    parts = []
    if _target_recall(certificate) is not None:
        assert isinstance(certificate, Certificate2)
        parts += _recall_sentences(certificate)
    if certificate.eps is not None or not parts:
        parts += _distortion_sentences(certificate)
    if corpus := spot_check_of(certificate):
        share, confidence = wrong_sketch_percents(corpus)
        parts.append(
            f"the service checked {corpus.checked_rows:,} of {certificate.n_vectors:,} rows, drawn at "
            f"random. With {confidence} confidence, at most {share} of all rows have a wrong sketch."
        )
    if certificate.verdict == "holds_on_sample" and not _has_signed_draws(certificate):
        parts.append("this assumes that nobody changed the batch to steer the sample.")
    if is_whitened(certificate):
        parts.append("distances are those that the stored matrix defines.")
    if certificate.verdict:
        parts[0] = f"{HEADLINES[certificate.verdict]}: {parts[0]}"
    return " ".join(part[0].upper() + part[1:] for part in parts)


def spot_check_of(certificate: Certificate) -> SpotCheck | None:
    return certificate.corpus if isinstance(certificate, Certificate2) else None


def wrong_sketch_percents(corpus: SpotCheck) -> tuple[str, str]:
    """The bound on the share of wrong sketches, rounded up, and its confidence, rounded down."""
    return _at_most(corpus.max_wrong_sketch_fraction), _percent(corpus.confidence, ROUND_FLOOR, digits=12)


def _target_recall(certificate: Certificate) -> float | None:
    return certificate.recall if isinstance(certificate, Certificate2) else None


def _has_signed_draws(certificate: Certificate) -> bool:
    if certificate.jws is None or not isinstance(certificate, Certificate2):
        return False
    return certificate.draws is not None and certificate.draws.seeded_by == "signature"


def _recall_sentences(certificate: Certificate2) -> list[str]:
    found, target = certificate.measured.neighbors, certificate.recall or 0
    if found is None or found.neighbors >= certificate.n_vectors - 1:
        return ["the batch has so few rows that a search cannot miss a neighbour."]
    queries = f"all {found.queries:,} rows as" if found.bound is None else f"{found.queries:,} sampled"
    sentences = [
        f"recall@{found.neighbors} is {_at_least(found.recall)} over {queries} queries, "
        f"{'which meets' if found.recall >= target else 'below'} the target of {_in_full(target)}.",
        f"{SEARCHES[found.search]}.",
    ]
    if certificate.measured.distance == "angle":
        sentences.append("the true neighbours are the nearest by angle, because bits keep no lengths.")
    if found.bound is not None:
        confidence = _percent(min(1 - certificate.options.delta, 1 - 1e-12), ROUND_FLOOR, digits=12)
        sentences.append(f"with {confidence} confidence, all rows give at least {_at_least(found.bound)}.")
    return sentences


def _distortion_sentences(certificate: Certificate) -> list[str]:
    measured, sampled = certificate.measured, certificate.measured.method == "sampled"
    if not measured.pairs or measured.max_distortion is None:
        among = "among the sampled pairs" if sampled else "in this batch"
        return [f"no two rows {among} are far enough apart to have a ratio."]
    noun = "pair" if measured.pairs == 1 else "pairs"
    pairs = f"{measured.pairs:,} sampled {noun}" if sampled else f"{measured.pairs:,} {noun}"
    name, worst = distance_names(certificate)[0], worst_percent(certificate)
    if isinstance(measured, Measured2) and measured.distance_error:
        name += ", as estimated from a float query and a code,"
    name += {"angle": ", as estimated from the bits,", "l1": ", as estimated by the median,"}.get(
        measured.distance, ""
    )
    if certificate.eps is None:
        sentences = [f"over {pairs}, {name} changed by {worst} at worst."]
        sentences.append("no eps was given, so there is no verdict.")
    elif measured.violations:
        allowed = _in_full(certificate.eps)
        sentences = [f"in {measured.violations:,} of {pairs}, {name} changed by more than {allowed}."]
        sentences.append(f"the worst changed by {worst}.")
    else:
        sentences = [f"over {pairs}, {name} stayed within {_in_full(certificate.eps)}."]
        sentences.append(f"the worst changed by {worst}.")
        if measured.sample is not None:
            share, confidence = sample_percents(measured.sample)
            sentences.append(
                f"with {confidence} confidence, at most {share} of all pairs that have a ratio are outside "
                "the limit."
            )
    if count := measured.unresolved_pairs:
        sentences.append(f"{count:,} unresolved {'pair was' if count == 1 else 'pairs were'} set aside.")
    return sentences


def k_means_sentence(certificate: Certificate) -> str | None:
    """Say what the certificate proves about k-means on this batch, if it proves anything."""
    measured = certificate.measured
    if certificate.verdict != "holds" or certificate.plain_range is None or measured.unresolved_pairs:
        return None
    # The cost of k-means is a sum of squared distances between rows of numbers.
    if measured.distance in ("angle", "l1") or (isinstance(measured, Measured2) and measured.distance_error):
        return None
    # Distinct rows that a whitening maps to one point may still get different sketches.
    if measured.duplicate_pairs and is_whitened(certificate):
        return None
    low, high = (limit**2 for limit in certificate.plain_range)
    rows = {"cosine": "the vectors at unit length", "mahalanobis": "the vectors after the stored matrix"}
    factor = float(Context(prec=4, rounding=ROUND_CEILING).create_decimal(high / low * (1 - 1e-9)))
    return (
        "The best k-means clustering of these sketches, for any number of clusters, costs at most "
        f"{factor:g} times as much as the best one, when both are applied to "
        f"{rows.get(measured.distance, 'the original vectors')}."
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
    if certificate.measured.distance == "angle":
        if not isinstance(guarantee, Guarantee2) or guarantee.angle_error is None:
            return f"The theorem proves nothing about all angles between {guarantee.n_points:,} vectors."
        return (
            f"For {vectors}, the bits give every angle to within {guarantee.angle_error} radians, "
            f"except with a probability of at most {guarantee.delta}."
        )
    sentence = _ratio_sentence(certificate, vectors)
    if "output_type" not in certificate.spec:
        return sentence
    error = certificate.measured.rounding_error if isinstance(certificate, Certificate2) else None
    amount = f": by at most {_rounded_up(2 * error)} for these rows" if error is not None else ""
    return f"{sentence} That holds before the sketches are rounded, which also moves a distance{amount}."


def _ratio_sentence(certificate: Certificate, vectors: str) -> str:
    guarantee = certificate.guarantee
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
            f"except with a probability of at most {guarantee.delta}."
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


def _rounded_up(bound: float) -> str:
    """A bound, rounded up to two significant digits."""
    return f"{float(Context(prec=2, rounding=ROUND_CEILING).create_decimal(repr(bound))):g}"


def _at_most(share: float) -> str:
    return _percent(share, ROUND_CEILING)


def _at_least(share: float) -> str:
    return _percent(share, ROUND_FLOOR)


def _in_full(eps: float) -> str:
    return _percent(eps, ROUND_CEILING, digits=12)


def _percent(share: float, rounding: str, digits: int = 4) -> str:
    shown = Context(prec=digits, rounding=rounding).multiply(Decimal(repr(share)), 100)
    return f"{float(shown):,.12g}%"
