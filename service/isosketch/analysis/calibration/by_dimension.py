"""Calibration for one output type: the smallest ``output_dim`` that meets the target."""

from isosketch.analysis.calibration import trials
from isosketch.analysis.calibration.trials import SEEDED, Sample, SeededSketcher, Sketcher
from isosketch.analysis.fits import pca_cost
from isosketch.analysis.theory.guarantee import least_dimension
from isosketch.batch import Batch
from isosketch.errors import InvalidOption
from isosketch.models.calibration import Alternative, CalibrateOptions, Calibration
from isosketch.sketch.families import FAMILIES, default_family
from isosketch.sketch.outputs import CODECS
from isosketch.sketch.spec import Spec
from isosketch.work import Cost

MAX_PCA_INPUT_DIM = 8192
_CURVE = (2, 4, 8, 16, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024, 1536, 2048, 3072, 4096, 6144)

# A search and its curve cost about as much as 15 trials at the largest output_dim.
_TRIALS, _NESTED_PROJECTIONS, _UNNESTED_PROJECTIONS, _PCA_WEIGHT_NS = 15, 2, 20, 1 / 10


class DimensionSearch:
    def __init__(self, batch: Batch, options: CalibrateOptions) -> None:
        self._batch, self._options, self._size = batch, options, trials.half_size(batch, options)
        self._codec, input_dim = CODECS[options.output_type or "float32"], batch.shape[1]
        dimensions = {"input_dim": input_dim, "output_dim": trials.widest_dimension(self._codec, input_dim)}
        self._spec = spec = Spec.parse(options.spec_fields() | dimensions)
        # If the default family runs out of dimensions, the default for wider sketches takes over.
        self._own = [spec.family]
        if options.family is None and self._codec.signs_only and not FAMILIES[spec.family].expands:
            self._own.append(default_family({"input_dim": input_dim, "output_dim": input_dim + 1}).name)
        self._rivals = [name for name in _rivals(options.compare or "", spec) if name != spec.family]

    def run(self) -> Calibration:
        sample = Sample(self._batch, self._size, self._options)
        for family in self._own:
            if (own := self._explore(family, sample)).output_dim is not None:
                break
        final = None if own.output_dim is None else self._spec_at(own.family, own.output_dim)
        measured, met = sample.check(final) if final else (None, False)
        return Calibration(
            spec=final.to_dict() if final else None,
            met=met,
            measured=measured,
            family=own.family,
            curve=own.curve,
            comparisons=[self._explore(family, sample) for family in self._rivals if family != own.family],
            choice_rows=self._size,
            held_out_rows=self._size,
            notes=self._notes(own, met),
        )

    def _explore(self, family: str, sample: Sample) -> Alternative:
        widest, sketcher = self._widest(family), self._sketcher(family, sample)
        # PCA does best on the rows that it was fitted on, so its dimension is chosen on the other half.
        judge = sample.held_out if family == "pca" else sample.choice
        chosen = least_dimension(
            lambda k: judge.trial(self._spec_at(family, k), sketcher).has_margin(self._options), widest
        )
        # Sketches that are wider than the vectors are slow to measure, so few of them are shown.
        last = min(widest, max(self._spec.output_dim, 2 * chosen)) if chosen else widest
        shown = sorted({*(point for point in _CURVE if point < last), chosen or last, last})
        curve = [sample.held_out.trial(self._spec_at(family, point), sketcher).point for point in shown]
        return Alternative(family=family, output_dim=chosen, curve=curve)

    def _widest(self, family: str) -> int:
        if family == "pca":
            return min(self._spec.output_dim, self._size - 1)
        return trials.widest_dimension(self._codec, self._spec.input_dim, FAMILIES[family].expands)

    def _sketcher(self, family: str, sample: Sample) -> Sketcher:
        if family == "pca":
            return trials.pca_sketcher(self._spec, self._widest(family), sample)
        widest = self._spec_at(family, self._widest(family))
        sketcher = SeededSketcher(widest, sample)
        sketcher.check_range(widest)
        return sketcher

    def _spec_at(self, family: str, output_dim: int) -> Spec:
        """The spec to try. For PCA, only its metric and output type are used."""
        if family != "pca":
            return self._spec.replace(family=family, output_dim=output_dim)
        # PCA is a stored matrix, for which an output type's options have other defaults.
        defaults = self._codec.defaults(FAMILIES["matrix"], output_dim)
        given = self._options.spec_fields().keys()
        changes = {name: value for name, value in defaults.items() if name not in given}
        return self._spec.replace(output_dim=output_dim, **changes)

    def _notes(self, own: Alternative, met: bool) -> list[str]:
        notes, last = [], own.curve[-1]
        if own.output_dim is None:
            notes.append(
                f"The target cannot be met: the widest output_dim tried, {last.output_dim}, gives recall "
                f"{last.recall:.3f} and distortion {last.max_distortion:.3g}. "
                "A dimension is chosen only if it meets the target with a margin for sampling noise."
            )
            if self._codec.signs_only and not FAMILIES[own.family].expands:
                notes.append(f"Family {own.family} stops at input_dim. Family gaussian can give more bits.")
        elif not met:
            is_widest = own.output_dim == last.output_dim
            advice = ", the widest that was tried." if is_widest else ". Take a larger one from the curve."
            notes.append(f"The held-out rows miss the target at this output_dim{advice}")
        notes.append(trials.corpus_note(self._size, self._options))
        if "pca" in self._rivals:
            notes.append(
                "PCA was fitted on one half of the rows, and its output_dim was chosen on the other half. "
                "It needs a stored matrix, and has no guarantee for other data."
            )
            if self._spec.codec.metric == "cosine":
                notes.append(
                    "PCA was fitted without centring, which keeps angles. Fit it with centered=false."
                )
        if self._options.output_type is None and self._options.recall and self._spec.metric != "l1":
            notes.append("Output type auto also compares the other output types, which take far fewer bytes.")
        return notes

    def cost(self) -> Cost:
        size, input_dim = self._size, self._spec.input_dim
        specs = {name: self._spec_at(name, self._widest(name)) for name in (*self._own, *self._rivals)}
        widest = max(specs.values(), key=lambda spec: spec.output_dim)
        (work, nbytes), build_nbytes = trials.sample_cost(widest, self._batch, size, self._options), 0
        for family, spec in specs.items():
            if family == "pca":
                build, repeats = pca_cost(size, input_dim), 1
                work += int(_PCA_WEIGHT_NS * size * input_dim * spec.output_dim)
                build_nbytes = max(build_nbytes, build.nbytes + trials.WORKING_VALUE_BYTES * size * input_dim)
            else:
                build = trials.projecting_cost(spec, self._batch, 2 * size)
                repeats = _NESTED_PROJECTIONS if FAMILIES[family].nested else _UNNESTED_PROJECTIONS
                build_nbytes = max(build_nbytes, build.nbytes)
            work += repeats * build.work + int(_TRIALS * trials.trial_work(spec, size))
        return Cost(work, nbytes + build_nbytes)


def _rivals(compare: str, spec: Spec) -> list[str]:
    names = [name.strip() for name in compare.split(",") if name.strip()]
    for name in names:
        if name == "pca":
            if spec.metric == "l1" or spec.input_dim > MAX_PCA_INPUT_DIM:
                raise InvalidOption(
                    f"compare=pca needs input_dim up to {MAX_PCA_INPUT_DIM}, and a metric other than l1"
                )
        elif name not in SEEDED:
            raise InvalidOption(f"compare must name some of pca, {', '.join(SEEDED)}, not {name!r}")
        elif spec.metric not in FAMILIES[name].metrics:
            raise InvalidOption(f"compare={name} does not keep {spec.metric} distances, so leave it out")
    return list(dict.fromkeys(names))
