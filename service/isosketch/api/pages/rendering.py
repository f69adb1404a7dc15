"""Renders the templates, formats their numbers, and sets the security headers of each page."""

import base64
import hashlib
from collections.abc import Mapping
from pathlib import Path

import jinja2
from markupsafe import Markup
from starlette.responses import HTMLResponse

from isosketch.api import problems
from isosketch.errors import IsosketchError

STATIC = Path(__file__).with_name("static")

_STYLES = {name: (STATIC / f"{name}.css").read_text("utf-8") for name in ("page", "plots", "forms")}
_STYLE_SOURCES = " ".join(
    f"'sha256-{base64.b64encode(hashlib.sha256(style.encode()).digest()).decode()}'"
    for style in _STYLES.values()
)

CSP_NO_SCRIPTS = (
    f"default-src 'none'; style-src {_STYLE_SOURCES}; img-src data:; base-uri 'none'; form-action 'none'"
)
"""The Content-Security-Policy of a page that runs nothing and fetches nothing."""
CSP_OWN_SCRIPTS = f"{CSP_NO_SCRIPTS}; script-src 'self'; connect-src 'self'"
"""The policy of a page that calls this service, and only this service."""


def number(value: float, digits: int = 4) -> str:
    sign = "−" if value < 0 else ""
    return f"{sign}{abs(value):.{digits}g}"


def percent(share: float, digits: int = 4) -> str:
    """Format a share as a percentage. Large ones are written in full: 1,250%, not 1.25e+03%."""
    return f"{100 * share:,.0f}%" if 9.995 <= abs(share) < 1e6 else f"{number(100 * share, digits)}%"


def ratio(value: float) -> str:
    return f"{value:.4f}" if value == 0 or 0.001 <= value < 1e4 else number(value)


_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
_TEMPLATES.filters.update(number=number, percent=percent, ratio=ratio, grouped="{:,}".format)
_TEMPLATES.globals["styles"] = {name: Markup(style) for name, style in _STYLES.items()}


def render(template: str, /, **values: object) -> str:
    return _TEMPLATES.get_template(template).render(values)


def response(
    html: str, policy: str = CSP_NO_SCRIPTS, status: int = 200, headers: Mapping[str, str] | None = None
) -> HTMLResponse:
    security = {
        "content-security-policy": f"{policy}; frame-ancestors 'none'",
        "referrer-policy": "same-origin",
        "cache-control": "no-store",
    }
    return HTMLResponse(html, status, {**(headers or {}), **security})


def error_response(error: IsosketchError, request_id: str) -> HTMLResponse:
    html = render("error.html", problem=problems.document(error, request_id))
    return response(html, CSP_OWN_SCRIPTS, problems.status_of(type(error)), problems.headers(error))
