"""Studies: from a study file to a result. Names load on first use, so that reading a result needs no JAX."""

from typing import TYPE_CHECKING

from jbandit.lazy import lazy_names

if TYPE_CHECKING:
    from jbandit.study.explain import explain_study
    from jbandit.study.result import merge_results, open_result, save_result

__all__ = ["explain_study", "merge_results", "open_result", "save_result"]

__getattr__ = lazy_names(
    __name__, {"explain_study": "explain", "merge_results": "result", "open_result": "result", "save_result": "result"}
)
