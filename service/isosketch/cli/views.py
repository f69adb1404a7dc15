"""Printing projections, certificates, plans and calibrations for a person to read."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from isosketch.certificates.summary import asked_for, guarantee_sentence, verdict_sentence
from isosketch.cli.terminal import facts, outline, print_json, say, table
from isosketch.client import Name, Projection, StoredCertificate
from isosketch.models.calibration import Calibration
from isosketch.models.certificate import Certificate, Measured
from isosketch.models.certificate_2 import Measured2
from isosketch.models.dimension import PlanResult

Result = TypeVar("Result", Certificate, PlanResult, Calibration)

_TIME = "%Y-%m-%d %H:%M %Z"


def print_result(result: Result, show: Callable[[Result], None], as_json: bool) -> None:
    if as_json:
        print_json(result.to_dict())
    else:
        show(result)


def _spec_facts(spec: Mapping[str, Any]) -> list[tuple[str, object]]:
    # The values are text, so that they are not rounded. Every digit affects the id.
    shown = {
        name: ", ".join(value) if isinstance(value, list) else str(value) for name, value in spec.items()
    }
    if "center" in spec:
        shown["center"] = f"{spec.get('input_dim'):,} values, which --json prints"
    return [(name, value) for name, value in shown.items() if name != "format"]


def show_projection(projection: Projection, name: Name | None = None) -> None:
    facts(
        [
            ("id", projection.id),
            *_spec_facts(projection.spec),
            ("basis", projection.basis),
            ("team", projection.team),
            ("created", f"{projection.created_at:{_TIME}}"),
            ("shared with", ", ".join(projection.shared_with) or None),
            *(("warning", warning) for warning in projection.warnings),
        ]
    )
    if name is not None:
        say()
        versions = [
            (f"{name.name}@{entry.version}", entry.projection_id, f"{entry.created_at:{_TIME}}")
            for entry in name.history or []
        ]
        table(["name", "projection", "since"], versions)


def _figures(measured: Measured) -> list[tuple[str, object]]:
    pairs = f"{measured.pairs:,} ({measured.method.replace('_', ' ')})"
    for count, kind in (measured.duplicate_pairs, "duplicate"), (measured.unresolved_pairs, "unresolved"):
        if count:
            pairs += f", {count:,} {kind}"
    rows: list[tuple[str, object]] = [("pairs", pairs)]
    if measured.worst_pair is not None and measured.plain_range is not None:
        ratios = f"{measured.min_ratio:.4f} to {measured.max_ratio:.4f}, deviation {measured.std_ratio:.4f}"
        rows += [
            ("ratio", ratios),
            ("plain distance", "×{:.4f} to ×{:.4f}".format(*measured.plain_range)),
            ("worst pair", "rows {} and {}".format(*measured.worst_pair)),
        ]
    if recall := measured.neighbors:
        rows.append((f"recall@{recall.neighbors}", f"{recall.recall:.3f} ± {recall.standard_error:.3f}"))
    for field in "cosine_error", "inner_product_error", "angle_error", "distance_error":
        if errors := getattr(measured, field, None):
            rows.append((field.replace("_", " "), f"rms {errors.rms:.4g}, worst {errors.max_abs:.4g}"))
    if isinstance(measured, Measured2):
        if found := measured.intervals:
            rows.append(
                (f"{found.confidence:.0%} intervals", f"held for {found.held:,} of {found.pairs:,} pairs")
            )
        if measured.rounding_error is not None:
            rows.append(("rounding error", measured.rounding_error))
    return rows


def show_certificate(certificate: Certificate) -> None:
    facts(
        [
            ("certificate", f"{certificate.id} ({'signed' if certificate.jws else 'unsigned'})"),
            ("projection", f"{certificate.projection_id} ({outline(certificate.spec)})"),
            ("vectors", f"{certificate.n_vectors:,}"),
            *_figures(certificate.measured),
            ("verdict", certificate.verdict and f"{certificate.verdict} at {asked_for(certificate)}"),
        ]
    )
    say()
    say(verdict_sentence(certificate))
    say(guarantee_sentence(certificate))
    for warning in certificate.warnings:
        say(f"Warning: {warning}")


def show_stored_certificates(stored: list[StoredCertificate], as_json: bool) -> None:
    if as_json:
        print_json({"certificates": [item.to_dict() for item in stored]})
    elif not stored:
        say("No certificate is stored.")
    else:
        rows = [
            (
                item.id,
                item.projection_id,
                item.n_vectors,
                item.eps,
                item.verdict,
                f"{item.expires_at:{_TIME}}",
            )
            for item in stored
        ]
        table(["id", "projection", "vectors", "eps", "verdict", "expires"], rows)


def show_plan(result: PlanResult) -> None:
    fields = ["family", "output_dim", "eps", "reduces", "basis"]
    for field in ("nonzeros", "multiply_adds"):
        if any(getattr(plan, field) for plan in result.plans):
            fields.append(field)
    table(fields, [[getattr(plan, field) for field in fields] for plan in result.plans])
    for plan in result.plans:
        if plan.stages:
            say()
            stages = [(stage.family, stage.input_dim, stage.output_dim, stage.eps) for stage in plan.stages]
            table(["stage", "input_dim", "output_dim", "eps"], stages)
    if result.textbook:
        say()
        rules = [(rule.name, rule.output_dim, rule.eps, rule.formula) for rule in result.textbook]
        table(["textbook rule", "output_dim", "eps", "formula"], rules)
    say()
    say(f"eps bounds {result.distances} distances, with a failure probability of at most {result.delta:g}.")
    say("A dash for output_dim or eps means that nothing is proved.")
    if result.width is not None:
        say(f"Gaussian width: at most {result.width:g}.")
    # A note that several plans share is printed once, after all their names.
    subjects: dict[str | None, list[str]] = {}
    for plan in result.plans:
        subjects.setdefault(plan.note, []).append(plan.family)
    for rule in result.textbook:
        subjects.setdefault(rule.note, []).append(rule.name)
    for line in [*result.notes, *(f"{', '.join(names)}: {note}" for note, names in subjects.items() if note)]:
        say(line)


def show_byte_curves(calibration: Calibration) -> None:
    rows = []
    for curve in calibration.output_types or ():
        for position, point in enumerate(curve.points):
            figures = point.row_bytes, f"{point.recall:.3f}", f"{point.max_distortion:.3f}"
            spec = {
                name: value for name, value in point.spec.items() if name not in ("metric", "output_type")
            }
            mark = "← chosen" if point.spec == calibration.spec else ""
            rows.append(("" if position else curve.output_type, *figures, outline(spec), mark))
    table(["output type", "bytes", "recall", "worst distortion", "spec", ""], rows)
    say()


def _show_dimension_curves(calibration: Calibration) -> None:
    chosen = calibration.spec and calibration.spec["output_dim"]
    curves = [(calibration.family, chosen, calibration.curve)]
    curves += [(other.family, other.output_dim, other.curve) for other in calibration.comparisons]
    for family, output_dim, curve in curves:
        rows = []
        for point in curve:
            figures = (f"{figure:.3f}" for figure in (point.recall, point.max_distortion, point.std_ratio))
            rows.append((point.output_dim, *figures, "← chosen" if point.output_dim == output_dim else ""))
        table([f"{family} output_dim", "recall", "worst distortion", "ratio deviation", ""], rows)
        say()


def show_calibration(calibration: Calibration) -> None:
    (show_byte_curves if calibration.output_types else _show_dimension_curves)(calibration)
    if calibration.spec and calibration.measured:
        size, met = ("bytes a row", calibration.row_bytes), ("target met", calibration.met)
        facts([*_spec_facts(calibration.spec), size, *_figures(calibration.measured), met])
        say()
    say(f"Chosen on {calibration.choice_rows:,} rows, and measured on {calibration.held_out_rows:,} others.")
    for line in calibration.notes:
        say(line)
