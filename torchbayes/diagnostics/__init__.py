"""Summaries of draws: convergence, label alignment, partitions and pooled estimates."""

from torchbayes.diagnostics.convergence import ess_bulk, ess_tail, rhat
from torchbayes.diagnostics.leave_one_out import LeaveOneOut
from torchbayes.diagnostics.pooling import Pooled, pool

__all__ = ["LeaveOneOut", "Pooled", "ess_bulk", "ess_tail", "pool", "rhat"]
