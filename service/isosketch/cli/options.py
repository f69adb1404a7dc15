"""The flags that several commands share, in groups."""

import dataclasses
import functools
import inspect
import itertools
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, get_args

import typer

from isosketch.errors import InvalidOption, IsosketchError, quote
from isosketch.formats import FORMATS
from isosketch.threads import using_threads

if TYPE_CHECKING:
    from pydantic import ValidationError

    from isosketch.client import Client
    from isosketch.formats.files import Source
    from isosketch.formats.options import WriteOptions
    from isosketch.models.certificate_2 import CertifyRequest

# These repeat models/spec_fields.py, so that --help does not wait for pydantic. A test compares them.
Metric = Literal["euclidean", "cosine", "l1"]
OutputType = Literal["float32", "float16", "int8", "bits", "trellis"]


def option(text: str, *names: str, **settings: Any) -> Any:
    """A flag whose help is ``text``."""
    return typer.Option(*names, help=text, **settings)


def argument(text: str, **settings: Any) -> Any:
    return typer.Argument(help=text, **settings)


_service = functools.partial(option, rich_help_panel="Service")
_spec = functools.partial(option, rich_help_panel="Spec")
_input = functools.partial(option, rich_help_panel="Reading the input")
_measure = functools.partial(option, rich_help_panel="Certificate")

AsJson = Annotated[bool, option("Print the result as JSON.", "--json")]
Delta = Annotated[float | None, option("The allowed failure probability. Default: 0.01.")]
_SIGNED_HELP = (
    "Require the service's signature, or measure here without one. A large input is signed after a spot "
    "check. Default: signed if there is a service and the input fits in one request."
)
Signed = Annotated[bool | None, _measure(_SIGNED_HELP, "--signed/--unsigned")]


def given(**values: Any) -> dict[str, Any]:
    """The values that are not None, which are the flags that the user gave."""
    return {name: value for name, value in values.items() if value is not None}


def flags(names: Iterable[str], separator: str = ", ") -> str:
    """Python names as flags, for a message."""
    return separator.join(f"--{name.replace('_', '-')}" for name in names)


def invalid_flags(error: "ValidationError", source: Callable[[str], str]) -> IsosketchError:
    """A validation error that names each field by its ``source``: its flag or its environment variable."""
    from isosketch.models.base import invalid

    # Values are left out, because a Redis URL may hold a password.
    found = error.errors(include_input=False)
    return invalid([{**item, "loc": [source(str(item["loc"][0]))]} for item in found], "option")


@dataclass(frozen=True)
class FlagGroup:
    """Each field of a subclass is a flag. Its value is None if the user left the flag out."""

    def given(self) -> dict[str, Any]:
        return given(**{field.name: getattr(self, field.name) for field in dataclasses.fields(self)})


def integer(text: str | int) -> int:
    """The value of an integer flag. As over HTTP, it may be written like 1e6."""
    from isosketch.models.base import whole_number

    value = whole_number(text)
    if isinstance(value, int | str):
        with suppress(ValueError):
            return int(value)
    raise typer.BadParameter(f"expected a whole number, such as 1000000 or 1e6; found {quote(text)}")


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command take ``FlagGroup`` parameters. Typer sees the fields of each group in its place.

    Every flag of type ``int`` is parsed by ``integer``.
    """
    groups: dict[str, type[FlagGroup]] = {}
    parameters: list[inspect.Parameter] = []
    for parameter in inspect.signature(command).parameters.values():
        if isinstance(kind := parameter.annotation, type) and issubclass(kind, FlagGroup):
            groups[parameter.name] = kind
            parameters += inspect.signature(kind).parameters.values()
        else:
            parameters.append(parameter)
    for parameter in parameters:
        kind, settings = get_args(parameter.annotation)
        if kind in (int, int | None):
            settings.parser = integer

    @functools.wraps(command)
    def flat(**values: Any) -> None:
        for name, kind in groups.items():
            values[name] = kind(**{field.name: values.pop(field.name) for field in dataclasses.fields(kind)})
        command(**values)

    named = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in parameters]
    flat.__signature__ = inspect.Signature(named)  # type: ignore[attr-defined]
    flat.__annotations__ = {parameter.name: parameter.annotation for parameter in named}
    return flat


def threaded(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the flag ``--threads``. Apply it before ``grouped``."""

    @functools.wraps(command)
    def limited(threads: int | None, **values: Any) -> None:
        with ExitStack() as stack:
            if threads is not None:
                # The limit applies only to a BLAS that is already loaded.
                import numpy  # noqa: F401
                from threadpoolctl import threadpool_limits

                stack.enter_context(using_threads(threads))
                stack.enter_context(threadpool_limits(threads))
            command(**values)

    flag = Annotated[int | None, option("The most threads to use. Default: all cores that it may use.")]
    added = inspect.Parameter("threads", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=flag)
    parameters = [*inspect.signature(command).parameters.values(), added]
    limited.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return limited


_API_KEY_HELP = "The API key. Prefer the variable, because other users of the machine can see flags."


@dataclass(frozen=True)
class ServiceFlags(FlagGroup):
    url: Annotated[str | None, _service("The service's address.", envvar="ISOSKETCH_URL")] = None
    api_key: Annotated[str | None, _service(_API_KEY_HELP, envvar="ISOSKETCH_API_KEY")] = None

    def connect(self) -> "Client":
        from isosketch.client import Client

        # A person is waiting, so there are few retries. A long job raises the number once it has started.
        return Client(self.url, self.api_key, retries=2)


@dataclass(frozen=True)
class FamilyFlags(FlagGroup):
    """The fields of a spec that do not depend on ``output_dim``."""

    family: Annotated[str | None, _spec("Default: orthogonal up to 4,096 inputs, else gaussian.")] = None
    seed: Annotated[str | None, _spec("A whole number that fixes the matrix.", metavar="INTEGER")] = None
    metric: Annotated[Metric | None, _spec("The distance to keep. Default: euclidean.")] = None
    output_type: Annotated[OutputType | None, _spec("How a sketch is stored. Default: float32.")] = None
    bits_per_dim: Annotated[float | None, _spec("For trellis: 0.5, 1, 2, 3 or 4. Default: 4.")] = None
    int8_range: Annotated[float | None, _spec("For int8: the value that is stored as 127.")] = None


@dataclass(frozen=True)
class SpecFlags(FamilyFlags):
    output_dim: Annotated[int | None, _spec("The width of the sketches. For trellis: the input's.")] = None
    center: Annotated[Path | None, _spec("For trellis: a file with one vector to subtract.")] = None
    density: Annotated[str | None, _spec("For achlioptas: the share of non-zero entries, or auto.")] = None
    nonzeros: Annotated[int | None, _spec("For sparse: the non-zero entries in each column.")] = None

    @property
    def has_output_dim(self) -> bool:
        """Whether the flags give ``output_dim``, or an output type that has a default for it."""
        from isosketch.sketch.outputs import CODECS

        codec = CODECS[self.output_type or "float32"]
        return self.output_dim is not None or "output_dim" in codec.choose_projection({"input_dim": 1})

    def given(self) -> dict[str, Any]:
        fields = super().given()
        if self.center is not None:
            fields["center"] = self._center_values
        if self.density not in (None, "auto"):
            try:
                fields["density"] = float(fields["density"])
            except ValueError:
                raise InvalidOption(f"--density is {quote(self.density)}; give a number or auto") from None
        return fields

    @functools.cached_property
    def _center_values(self) -> Any:
        assert self.center is not None
        return read_one_vector(self.center, "--center")


def read_one_vector(path: Path, flag: str) -> Any:
    from isosketch.formats.reading import gather

    with ReadFlags().open(path) as source:
        rows = gather(list(itertools.islice(source, 2)), source.input_dim)
    if rows.shape[0] != 1:
        found = "more rows" if rows.shape[0] else "no row"
        raise InvalidOption(f"{flag} needs one vector, such as a mean, but {path} has {found}")
    return rows.toarray()[0] if hasattr(rows, "toarray") else rows[0]


@dataclass(frozen=True)
class ProjectionFlags(SpecFlags):
    """One projection: from the service, from a file, or from the flags of a spec."""

    projection: Annotated[str | None, _service("A projection's id, name or name@3.", metavar="REF")] = None
    spec: Annotated[Path | None, _spec("A JSON file with a spec, such as `show --save` writes.")] = None


@dataclass(frozen=True)
class MeasureFlags(FlagGroup):
    eps: Annotated[float | None, _measure("Check that squared distances stay within 1 ± eps.")] = None
    recall: Annotated[float | None, _measure("Check that search finds this share of neighbours.")] = None
    neighbors: Annotated[int | None, _measure("Also measure the recall of this many neighbours.")] = None
    distances: Annotated[Literal["squared", "plain"] | None, _measure("Which distances eps bounds.")] = None
    n_points: Annotated[int | None, _measure("State the guarantee for a corpus of this size.")] = None
    delta: Annotated[float | None, _measure("The allowed failure probability. Default: 0.01.")] = None
    all_pairs_limit: Annotated[int | None, _measure("With more rows, sample pairs. Default: 20,000.")] = None
    sample_pairs: Annotated[int | None, _measure("How many pairs to sample. Default: 250,000.")] = None

    def request(self) -> "CertifyRequest":
        from isosketch.models.certificate_2 import CertifyRequest

        return CertifyRequest.parse(self.given() | {"format": 2})


FORMAT_HELP = f"One of {', '.join(FORMATS)}. Default: by the file's extension."
_ON_MISSING_HELP = "For a row without a vector: stop, leave it out, or write a null sketch. Default: error."
_ESCAPE_HELP = "In CSV and TSV, put an apostrophe before text that a spreadsheet would run. Default: on."


@dataclass(frozen=True)
class ReadFlags(FlagGroup):
    input_format: Annotated[str | None, _input(FORMAT_HELP)] = None
    input_dim: Annotated[int | None, _input("The width of the vectors, if the file does not say.")] = None
    header: Annotated[bool | None, _input("Whether the first row names the columns.")] = None
    id_columns: Annotated[str | None, _input("The columns that are not data: id,year or 0,1 or none.")] = None
    vector_column: Annotated[str | None, _input("The vectors' column, or a path such as a.b.")] = None
    delimiter: Annotated[str | None, _input("comma, tab, semicolon, pipe, space or a character.")] = None
    decimal: Annotated[Literal["point", "comma"] | None, _input("The decimal mark.")] = None
    quotes: Annotated[bool | None, _input("Whether double quotes enclose cells.")] = None
    skip_lines: Annotated[int | None, _input("How many lines to skip at the top.")] = None
    charset: Annotated[str | None, _input("The encoding of a text file, such as cp1252.")] = None
    on_missing: Annotated[Literal["error", "skip", "keep"] | None, _input(_ON_MISSING_HELP)] = None

    def open(
        self, path: Path, input_dim: int | None = None, carry: bool = False
    ) -> AbstractContextManager["Source"]:
        """Open a file of vectors. With ``carry``, its chunks include the other columns."""
        from pydantic import ValidationError

        from isosketch.formats.files import open_batches
        from isosketch.formats.options import ReadOptions

        fields = self.given()
        file_format, on_missing = fields.pop("input_format", None), fields.pop("on_missing", "error")
        try:
            options = ReadOptions(**fields)
        except ValidationError as error:
            raise invalid_flags(error, lambda name: flags([name])) from None
        return open_batches(path, input_dim, options, file_format, carry=carry, on_missing=on_missing)


@dataclass(frozen=True)
class WriteFlags(FlagGroup):
    output_column: Annotated[str | None, option("The name of the sketch's column. Default: sketch.")] = None
    escape_formulas: Annotated[bool | None, option(_ESCAPE_HELP)] = None

    def options(self, reading: ReadFlags) -> "WriteOptions":
        from isosketch.formats.options import WriteOptions

        return WriteOptions(
            self.output_column, reading.on_missing == "keep", self.escape_formulas is not False
        )
