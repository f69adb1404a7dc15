"""The small JSON files that commands read and write: specs, certificates and keys."""

import json
from base64 import b64decode, b64encode
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from isosketch.errors import InvalidOption, InvalidSpec, MalformedBody, quote
from isosketch.formats.atomic import atomic_file
from isosketch.sketch.projector import Projector
from isosketch.sketch.spec import Spec

# A spec file may hold a stored matrix. A larger file must be vectors that were passed by mistake.
_MAX_NBYTES = 2**30


def read_bytes(path: Path) -> bytes:
    try:
        if path.stat().st_size > _MAX_NBYTES:
            raise InvalidOption(f"{path} is too large to be a spec, a certificate or a set of keys")
        return path.read_bytes()
    except (FileNotFoundError, IsADirectoryError) as error:
        raise InvalidOption(f"cannot read {path}: {error.strerror}") from None


def read_json(path: Path) -> dict[str, Any]:
    text = read_bytes(path)
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise MalformedBody(f"{path} is not JSON: {error}") from None
    if not isinstance(document, dict):
        raise MalformedBody(f"{path} holds a JSON {type(document).__name__}; expected an object")
    return document


def write_json(path: Path, document: Mapping[str, Any], inputs: Iterable[Path] = ()) -> None:
    with atomic_file(path, inputs) as file:
        file.write(json.dumps(document, indent=2).encode() + b"\n")


def spec_document(projector: Projector) -> dict[str, Any]:
    """A document with everything that is needed to run a projection offline. A matrix is in base64."""
    parts = {
        address: b64encode(part).decode() if isinstance(part, bytes) else part.to_dict()
        for address, part in projector.parts.items()
    }
    return {"id": projector.id, "spec": projector.spec.to_dict()} | ({"parts": parts} if parts else {})


def read_projector(path: Path) -> Projector:
    """Read a spec file, or a saved response, calibration or certificate that holds a spec."""
    document = read_json(path)
    try:
        parts = _parts(document) if "spec" in document else {}
        return Projector(Spec.parse_complete(document, parts), parts)
    except InvalidSpec as error:
        if "missing_part" in error.context:
            raise InvalidSpec(
                f"the spec needs {error.context['missing_part']}, which the file does not hold. "
                "`isosketch show REF --save FILE` writes a complete file",
                file=str(path),
            ) from None
        raise error.at(file=str(path)) from None


def _parts(document: Mapping[str, Any]) -> dict[str, Spec | bytes]:
    named, stages = document.get("parts", {}), document.get("stages", [])
    if not isinstance(named, dict) or not isinstance(stages, list):
        raise InvalidSpec('expected an object under "parts" and a list under "stages"')
    parts: dict[str, Spec | bytes] = {stage.id: stage for stage in map(Spec.parse, stages)}
    for address, part in named.items():
        try:
            parts[address] = b64decode(part, validate=True) if isinstance(part, str) else Spec.parse(part)
        except ValueError as error:
            raise InvalidSpec(f"the part {quote(address)} is damaged: {error}") from None
    return parts
