"""Each kind of result, and the page that shows it."""

from dataclasses import replace
from importlib import import_module

from analysis.presentation.page import Page
from analysis.records.results import Result


def page_of(result: Result) -> Page:
    """From the function KIND_page in the module KIND, which is imported only now."""
    module = import_module(f"analysis.presentation.{result.kind}")
    page: Page = getattr(module, f"{result.kind}_page")(result)
    if not (until := result.summary.tested_until):
        return page
    limit = f"What it takes as equilibrium was stationary up to t = {until:.2g}"
    return replace(page, finding=f"{page.finding} {limit}; nothing slower was tested.")
