"""Which module shows each kind of result."""

from importlib import import_module

from analysis.presentation.page import Page
from analysis.records.results import Result


def page_of(result: Result) -> Page:
    """From the function KIND_page in the module KIND, which is imported only now."""
    module = import_module(f"analysis.presentation.{result.kind}")
    page: Page = getattr(module, f"{result.kind}_page")(result)
    return page
