"""Where records are stored, and how much of them a team may have."""

from dataclasses import dataclass
from pathlib import Path

from pydantic import ByteSize, Field, SecretStr, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from isosketch.registry.connection.url import RedisUrl
from isosketch.registry.identifiers import parse_rate

# Retiring frees a place but keeps the spec, so a second, wider bound keeps storage finite.
SPECS_PER_PLACE = 10


class StorageSettings(BaseSettings):
    """Each field is also read from the environment, as ``ISOSKETCH_<FIELD>``."""

    # A refused redis_url must not be echoed: it holds a password.
    model_config = SettingsConfigDict(
        env_prefix="ISOSKETCH_", env_ignore_empty=True, hide_input_in_errors=True
    )

    data_dir: Path = Path("isosketch-data")
    redis_url: SecretStr | None = None
    redis_timeout: float = Field(default=2.0, ge=0.05, le=600)
    redis_min_replicas: int = Field(default=0, ge=0)

    certificate_ttl: int = Field(default=7 * 24 * 3600, ge=1, le=100 * 365 * 24 * 3600)
    signing_key_file: Path | None = None
    rate_limit: str | None = None

    quota_projections: int = Field(default=10_000, ge=0)
    quota_name_versions: int = Field(default=10_000, ge=0)
    quota_certificates: int = Field(default=10_000, ge=0)
    quota_matrix_bytes: ByteSize = ByteSize(2**30)

    @field_validator("redis_url")
    @classmethod
    def _url_is_understood(cls, url: SecretStr | None) -> SecretStr | None:
        if url is not None:
            RedisUrl.parse(url.get_secret_value())
        return url

    @field_validator("rate_limit")
    @classmethod
    def _rate_is_understood(cls, rate: str | None) -> str | None:
        if rate is not None:
            parse_rate(rate)
        return rate


@dataclass(frozen=True)
class Quota:
    limit: int
    unit: str
    remedy: str

    def refusal(self, team: str) -> str:
        return f"team {team} may store at most {self.limit:,} {self.unit}; {self.remedy}"


def quotas(settings: StorageSettings) -> dict[str, Quota]:
    ask = "ask the operator to raise ISOSKETCH_QUOTA_"
    places = settings.quota_projections
    return {
        "projections": Quota(places, "projections", f"retire one, or {ask}PROJECTIONS"),
        "specs": Quota(SPECS_PER_PLACE * places, "projections, retired ones included", f"{ask}PROJECTIONS"),
        "name_versions": Quota(settings.quota_name_versions, "versions of names", f"{ask}NAME_VERSIONS"),
        "matrix_bytes": Quota(settings.quota_matrix_bytes, "bytes of matrices", f"{ask}MATRIX_BYTES"),
        "certificates": Quota(
            settings.quota_certificates, "certificates", f"wait for some to expire, or {ask}CERTIFICATES"
        ),
    }
