"""A small evolution strategy: it ranks a few points, and moves a Gaussian towards the best of them.

It is the rank-mu update of CMA-ES. The optimisers in SciPy assume an exact objective, or many more evaluations.
"""

import numpy as np

POPULATION = 8
_WEIGHTS = np.array([0.5, 0.3, 0.2])  # of the best points
_SPREAD = 0.8  # of each coordinate, at first
_MEMORY = 0.65  # the share of the covariance that a generation keeps
_REACH = 9.0  # no coordinate goes further from 0


class Evolution:
    def __init__(self, size: int) -> None:
        self.mean, self.covariance = np.zeros(size), _SPREAD**2 * np.eye(size)
        # NumPy guarantees that RandomState's values never change.
        self._random = np.random.RandomState(0)

    def ask(self) -> np.ndarray:
        """Points `[POPULATION, size]` in opposite pairs, whose covariance is the Gaussian's as far as so few allow."""
        size, pairs = len(self.mean), POPULATION // 2
        left, _, right = np.linalg.svd(self._random.standard_normal((pairs, size)), full_matrices=False)
        steps = np.sqrt(max(pairs, size)) * left @ right @ np.linalg.cholesky(self.covariance).T
        return np.clip(self.mean + np.concatenate([steps, -steps]), -_REACH, _REACH)

    def tell(self, points: np.ndarray, scores: np.ndarray) -> None:
        """Lower scores are better. A point that scored +inf never attracts the mean."""
        best = np.argsort(scores, kind="stable")[: min(len(_WEIGHTS), np.isfinite(scores).sum())]
        if not len(best):
            self.covariance *= 2
            return
        weights, steps = _WEIGHTS[: len(best)] / _WEIGHTS[: len(best)].sum(), points[best] - self.mean
        self.covariance = _MEMORY * self.covariance + (1 - _MEMORY) * (steps.T * weights) @ steps
        self.mean = self.mean + weights @ steps
