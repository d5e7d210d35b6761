"""The policies that regret is measured against."""

from jbandit.regret.comparators import Fit, best_dap, best_linear

__all__ = ["Fit", "best_dap", "best_linear"]
