"""The largest posterior variance."""

from torch import Tensor

from torchdesign.acquisition.base import PointCriterion


class LogVariance(PointCriterion):
    """The log of the posterior variance, given the pending runs (MacKay, 1992).

    Args:
        model: An `Emulator`, or a single-output exact GP such as `SingleTaskGP`.
        X_pending: `m x d` runs that have started but not finished.
    """

    _log = True

    def score(self, X: Tensor) -> Tensor:
        return self.process.moments(X)[1].log()
