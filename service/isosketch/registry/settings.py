"""The storage settings, and the quotas that they give each team."""

from dataclasses import dataclass
from pathlib import Path

from pydantic import ByteSize, Field, SecretStr, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from isosketch.errors import QuotaExceeded
from isosketch.registry.connection.url import RedisUrl
from isosketch.registry.identifiers import parse_rate

# A retired projection keeps its spec. So live and retired ones together get this multiple of the quota.
SPEC_QUOTA_FACTOR = 10


class StorageSettings(BaseSettings):
    """Each field is also read from the environment, as ``ISOSKETCH_<FIELD>``. See docs/storage.md."""

    # An error must not quote an invalid redis_url, which may contain a password.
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
    def _check_url(cls, url: SecretStr | None) -> SecretStr | None:
        if url is not None:
            RedisUrl.parse(url.get_secret_value())
        return url

    @field_validator("rate_limit")
    @classmethod
    def _check_rate(cls, rate: str | None) -> str | None:
        if rate is not None:
            parse_rate(rate)
        return rate


@dataclass(frozen=True)
class Quota:
    """A limit on what one team may store. ``unit`` and ``remedy`` are for the error message."""

    limit: int
    unit: str
    remedy: str

    def exceeded_by(self, team: str) -> QuotaExceeded:
        detail = f"team {team} may store at most {self.limit:,} {self.unit}; {self.remedy}"
        return QuotaExceeded(detail, limit=self.limit)


def quotas(settings: StorageSettings) -> dict[str, Quota]:
    """Each quota, under the name that its usage counter has in Redis."""
    ask = "ask the operator to raise ISOSKETCH_QUOTA_"
    live = settings.quota_projections
    return {
        "projections": Quota(live, "projections", f"retire one, or {ask}PROJECTIONS"),
        "specs": Quota(SPEC_QUOTA_FACTOR * live, "projections, retired ones included", f"{ask}PROJECTIONS"),
        "name_versions": Quota(settings.quota_name_versions, "versions of names", f"{ask}NAME_VERSIONS"),
        "matrix_bytes": Quota(settings.quota_matrix_bytes, "bytes of matrices", f"{ask}MATRIX_BYTES"),
        "certificates": Quota(
            settings.quota_certificates, "certificates", f"wait for some to expire, or {ask}CERTIFICATES"
        ),
    }
