"""Projections, certificates, plans and calibrations as a person reads them."""

from collections.abc import Mapping
from typing import Any

from isosketch.certificates.summary import guarantee_sentence, verdict_sentence
from isosketch.cli.terminal import facts, say, table
from isosketch.client import Name, Projection
from isosketch.models.certificate import Certificate, Measured
from isosketch.models.dimension import Calibration, PlanResult

MOMENT = "%Y-%m-%d %H:%M %Z"


def outline(spec: Mapping[str, Any]) -> str:
    """Such as ``orthogonal 768→256 cosine int8``."""
    words = spec.get("method", spec.get("family")), f"{spec.get('input_dim')}→{spec.get('output_dim')}"
    return " ".join(map(str, (*words, *(spec[name] for name in ("metric", "output_type") if name in spec))))


def _spec_facts(spec: Mapping[str, Any]) -> list[tuple[str, object]]:
    # As text, so that no digit of a field that fixes the id is rounded away.
    return [
        (name, ", ".join(value) if isinstance(value, list) else str(value))
        for name, value in spec.items()
        if name != "format"
    ]


def show_projection(projection: Projection, name: Name | None = None) -> None:
    facts(
        [
            ("id", projection.id),
            *_spec_facts(projection.spec),
            ("basis", projection.basis),
            ("team", projection.team),
            ("created", f"{projection.created_at:{MOMENT}}"),
            ("shared with", ", ".join(projection.shared_with) or None),
            *(("warning", warning) for warning in projection.warnings),
        ]
    )
    if name is not None:
        say()
        table(
            ["name", "projection", "since"],
            [
                (f"{name.name}@{entry.version}", entry.projection_id, f"{entry.created_at:{MOMENT}}")
                for entry in name.history or []
            ],
        )


def _figures(measured: Measured) -> list[tuple[str, object]]:
    def error(kind: str) -> tuple[str, object]:
        errors = getattr(measured, kind.replace(" ", "_"))
        return kind, errors and f"rms {errors.rms:.4f}, worst {errors.max_abs:.4f}"

    pairs = f"{measured.pairs:,} ({measured.method.replace('_', ' ')})"
    for count, kind in (measured.duplicate_pairs, "duplicate"), (measured.unresolved_pairs, "unresolved"):
        pairs += f", {count:,} {kind}" if count else ""
    rows: list[tuple[str, object]] = [("pairs", pairs)]
    if measured.worst_pair is not None and measured.plain_range is not None:
        rows += [
            (
                "ratio",
                f"{measured.min_ratio:.4f} to {measured.max_ratio:.4f}, deviation {measured.std_ratio:.4f}",
            ),
            ("plain distance", "×{:.4f} to ×{:.4f}".format(*measured.plain_range)),
            ("worst pair", "rows {} and {}".format(*measured.worst_pair)),
        ]
    if recall := measured.neighbors:
        rows.append((f"recall@{recall.neighbors}", f"{recall.recall:.3f} ± {recall.standard_error:.3f}"))
    return [*rows, error("cosine error"), error("inner product error"), error("angle error")]


def show_certificate(certificate: Certificate) -> None:
    facts(
        [
            ("certificate", f"{certificate.id} ({'signed' if certificate.jws else 'unsigned'})"),
            ("projection", f"{certificate.projection_id} ({outline(certificate.spec)})"),
            ("vectors", f"{certificate.n_vectors:,}"),
            *_figures(certificate.measured),
            ("verdict", certificate.verdict and f"{certificate.verdict} at eps {certificate.eps:g}"),
        ]
    )
    say()
    say(verdict_sentence(certificate))
    say(guarantee_sentence(certificate))
    for warning in certificate.warnings:
        say(f"Warning: {warning}")


def show_plan(result: PlanResult) -> None:
    fields = ["family", "output_dim", "eps", "reduces", "basis", "multiply_adds"]
    if all(plan.multiply_adds is None for plan in result.plans):
        fields.pop()
    table(fields, [[getattr(plan, field) for field in fields] for plan in result.plans])
    for plan in result.plans:
        if plan.stages:
            say()
            table(
                ["stage", "input_dim", "output_dim", "eps"],
                [(stage.family, stage.input_dim, stage.output_dim, stage.eps) for stage in plan.stages],
            )
    if result.textbook:
        say()
        table(
            ["textbook rule", "output_dim", "eps", "formula"],
            [(rule.name, rule.output_dim, rule.eps, rule.formula) for rule in result.textbook],
        )
    say()
    say(f"eps bounds {result.distances} distances, but for a chance of {result.delta:g}. '-': not proved.")
    if result.width is not None:
        say(f"Gaussian width: at most {result.width:g}.")
    subjects: dict[str | None, list[str]] = {}
    for plan in result.plans:
        subjects.setdefault(plan.note, []).append(plan.family)
    for rule in result.textbook:
        subjects.setdefault(rule.note, []).append(rule.name)
    for line in [*result.notes, *(f"{', '.join(names)}: {note}" for note, names in subjects.items() if note)]:
        say(line)


def show_calibration(calibration: Calibration) -> None:
    chosen = calibration.spec and calibration.spec["output_dim"]
    curves = [(calibration.family, chosen, calibration.curve)]
    curves += [(other.family, other.output_dim, other.curve) for other in calibration.comparisons]
    for family, output_dim, curve in curves:
        table(
            [f"{family} output_dim", "recall", "worst distortion", "ratio deviation", ""],
            [
                (
                    point.output_dim,
                    *(f"{figure:.3f}" for figure in (point.recall, point.max_distortion, point.std_ratio)),
                    "← chosen" if point.output_dim == output_dim else "",
                )
                for point in curve
            ],
        )
        say()
    if calibration.spec and calibration.measured:
        facts(
            [*_spec_facts(calibration.spec), *_figures(calibration.measured), ("target met", calibration.met)]
        )
        say()
    say(f"Chosen on {calibration.choice_rows:,} rows, and measured on {calibration.held_out_rows:,} others.")
    for line in calibration.notes:
        say(line)
