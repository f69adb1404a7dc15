"""Groups of options that several commands take."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from isosketch.errors import InvalidOption

if TYPE_CHECKING:
    from contextlib import AbstractContextManager

    from isosketch.client import Client
    from isosketch.formats.files import Source

AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def _panel(title: str) -> Callable[..., Any]:
    def option(text: str, *names: str, **settings: Any) -> Any:
        return typer.Option(*names, help=text, rich_help_panel=title, show_default=False, **settings)

    return option


def given(**options: Any) -> dict[str, Any]:
    """The options that were not left out."""
    return {name: value for name, value in options.items() if value is not None}


@dataclass(frozen=True)
class Group:
    """Each field is an option, and None where it was left out."""

    def given(self) -> dict[str, Any]:
        return given(**vars(self))


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Present each ``Group`` parameter of a command to typer as the options that are its fields."""
    groups: dict[str, type[Group]] = {}
    parameters: list[inspect.Parameter] = []
    for parameter in inspect.signature(command).parameters.values():
        if isinstance(kind := parameter.annotation, type) and issubclass(kind, Group):
            groups[parameter.name] = kind
            parameters += inspect.signature(kind).parameters.values()
        else:
            parameters.append(parameter)

    @functools.wraps(command)
    def flat(**values: Any) -> None:
        made = {
            name: kind(**{field.name: values.pop(field.name) for field in dataclasses.fields(kind)})
            for name, kind in groups.items()
        }
        command(**values, **made)

    named = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in parameters]
    flat.__signature__ = inspect.Signature(named)  # type: ignore[attr-defined]
    flat.__annotations__ = {parameter.name: parameter.annotation for parameter in named}
    return flat


def flags(names: Any) -> str:
    return ", ".join(f"--{name.replace('_', '-')}" for name in names)


_service = _panel("ServiceFlags")


@dataclass(frozen=True)
class ServiceFlags(Group):
    url: Annotated[str | None, _service("The service's address.", envvar="ISOSKETCH_URL")] = None
    api_key: Annotated[
        str | None, _service("Prefer the variable: other users can see flags.", envvar="ISOSKETCH_API_KEY")
    ] = None

    def connect(self) -> "Client":
        from isosketch.client import Client

        # Few, because a person is waiting. A command raises them once a long job is under way.
        return Client(self.url, self.api_key, retries=2)


_shape = _panel("Spec")


@dataclass(frozen=True)
class FamilyFlags(Group):
    """The spec fields that hold at any ``output_dim``."""

    family: Annotated[str | None, _shape("Default: orthogonal up to 4,096 inputs, else gaussian.")] = None
    seed: Annotated[str | None, _shape("A whole number that fixes the matrix.", metavar="INTEGER")] = None
    metric: Annotated[Literal["euclidean", "cosine", "l1"] | None, _shape("cosine gives unit lengths.")] = (
        None
    )
    output_type: Annotated[
        Literal["float32", "float16", "int8", "bits"] | None, _shape("Default: float32.")
    ] = None
    int8_range: Annotated[float | None, _shape("The value that becomes 127.")] = None


@dataclass(frozen=True)
class SpecFlags(FamilyFlags):
    output_dim: Annotated[int | None, _shape("The width of the sketches.")] = None
    density: Annotated[str | None, _shape("For achlioptas: a share, or auto.", metavar="SHARE")] = None
    nonzeros: Annotated[int | None, _shape("For sparse: entries in a column.")] = None

    def given(self) -> dict[str, Any]:
        fields = super().given()
        if self.density not in (None, "auto"):
            try:
                fields["density"] = float(fields["density"])
            except ValueError:
                raise InvalidOption(f"--density is {self.density!r}; expected a number or auto") from None
        return fields


@dataclass(frozen=True)
class ProjectionFlags(SpecFlags):
    """One projection: the service's, a file's, or one spelled out."""

    projection: Annotated[str | None, _service("Its id, name or name@version.", metavar="REF")] = None
    spec: Annotated[Path | None, _shape("A JSON file with a spec, as `show --save` writes.")] = None


_measure = _panel("Certificate")


@dataclass(frozen=True)
class MeasureFlags(Group):
    eps: Annotated[float | None, _measure("Allow squared distances within 1 ± eps. Gives a verdict.")] = None
    neighbors: Annotated[int | None, _measure("Also measure recall of this many neighbours.")] = None
    n_points: Annotated[int | None, _measure("State the guarantee for a corpus this large.")] = None
    delta: Annotated[float | None, _measure("Allowed failure probability. Default: 0.01.")] = None
    all_pairs_limit: Annotated[int | None, _measure("Sample pairs past this many rows. Default: 20,000.")] = (
        None
    )
    sample_pairs: Annotated[int | None, _measure("How many to draw. Default: 250,000.")] = None


Signed = Annotated[
    bool | None,
    _measure(
        "Insist on the service's signature, or measure here without one. "
        "Default: signed if there is a service and the file fits in one request.",
        "--signed/--unsigned",
    ),
]

_input = _panel("Reading the input")


@dataclass(frozen=True)
class ReadFlags(Group):
    input_format: Annotated[
        str | None,
        _input("npy, npz, fvecs, raw, parquet, csv, tsv, json, jsonl or pgvector. Default: by extension."),
    ] = None
    input_dim: Annotated[int | None, _input("The vectors' width, where the input does not state it.")] = None
    header: Annotated[bool | None, _input("Whether the first row names the columns.")] = None
    id_columns: Annotated[str | None, _input("Columns that are not data: id,year or 0,1 or none.")] = None
    vector_column: Annotated[str | None, _input("The column, field or array of whole vectors.")] = None
    delimiter: Annotated[str | None, _input("comma, tab, semicolon, pipe, space or a character.")] = None
    decimal: Annotated[Literal["point", "comma"] | None, _input("The decimal mark.")] = None
    quotes: Annotated[bool | None, _input("Whether double quotes enclose cells.")] = None
    skip_lines: Annotated[int | None, _input("Lines to pass over at the top.")] = None
    charset: Annotated[str | None, _input("The text's encoding, such as cp1252.")] = None

    def open(
        self, path: Path, input_dim: int | None = None, carry: bool = False
    ) -> "AbstractContextManager[Source]":
        from pydantic import ValidationError

        from isosketch.formats.files import ReadOptions, open_batches

        fields = self.given()
        file_format = fields.pop("input_format", None)
        try:
            options = ReadOptions(**fields)
        except ValidationError as error:
            fault = error.errors()[0]
            raise InvalidOption(f"{flags(fault['loc'][:1])}: {fault['msg']}") from None
        return open_batches(path, input_dim, options, file_format, carry=carry)
