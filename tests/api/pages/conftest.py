import pytest

from tests.support.browser import DESKTOP, PATIENCE_MS, chromium


# Not for the session: while Playwright is open, this thread cannot start an event loop of its own.
@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture
def page(browser):
    """A tab in a new profile. A script error, a breach of the policy or a dialog fails the test."""
    faults = []
    with browser.new_context(viewport=DESKTOP, permissions=["clipboard-read", "clipboard-write"]) as context:
        context.set_default_timeout(PATIENCE_MS)
        context.on("weberror", lambda error: faults.append(error.error))
        context.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        context.on("console", lambda line: faults.append(line.text) if _is_fault(line) else None)
        yield context.new_page()
    assert faults == []


def _is_fault(line):
    """Chromium also logs every 4xx response, and the tests ask for those."""
    return line.type == "error" and not line.text.startswith("Failed to load resource")
