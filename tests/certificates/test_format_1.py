"""Format 1 is frozen: a changed field would change the id of every certificate that has been issued."""

import subprocess
import sys

from isosketch.certificates.signature import FORMATS

FIELDS = {
    "Certificate": "format id projection_id spec stages n_vectors eps plain_range verdict measured guarantee "
    "options input_form input_sha256 output_sha256 issued_at warnings jws",
    "CertifyOptions": "eps n_points delta neighbors all_pairs_limit sample_pairs",
    "Errors": "mean rms max_abs",
    "Guarantee": "basis n_points failure_probability pair_failure_probability delta proved_eps assumptions",
    "Histogram": "edges counts",
    "Measured": "method distance pairs duplicate_pairs unresolved_pairs violations min_ratio max_ratio "
    "mean_ratio std_ratio max_distortion plain_range worst_pair worst_pairs quantiles histogram scatter "
    "sample neighbors inner_product_error cosine_error angle_error",
    "Pair": "rows original projected ratio",
    "Recall": "neighbors queries recall standard_error",
    "SampleBound": "confidence max_violating_fraction",
    "Scatter": "original projected",
}


def test_format_1_has_exactly_the_fields_that_were_released():
    schema = FORMATS[1].model_json_schema()
    models = {"Certificate": schema, **schema["$defs"]}
    assert {name: " ".join(model["properties"]) for name, model in models.items()} == FIELDS


def test_reading_and_summarising_a_certificate_loads_no_engine():
    script = (
        "import sys, isosketch.certificates.signature, isosketch.certificates.summary;"
        "print(*{'numba', 'scipy', 'simdjson', 'fastapi'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == []
