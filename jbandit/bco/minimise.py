"""Minimise a convex function, smooth or not, over a set known by its projection, and bound the error. On the host."""

import math
from collections.abc import Callable

import numpy as np

Vector = np.ndarray


class Search:
    """The best point seen so far, and a lower bound on the minimum that holds if the function is convex.

    Args:
        function: The value and a subgradient.
        project: The Euclidean projection, which returns points of the set unchanged.
        start: A point of the set.
        diameter: Of the set.
        eps: The precision of `function`.
    """

    def __init__(
        self,
        function: Callable[[Vector], tuple[float, Vector]],
        project: Callable[[Vector], Vector],
        start: Vector,
        diameter: float,
        eps: float,
    ) -> None:
        self.function, self.project, self.diameter, self.eps = function, project, diameter, eps
        self.point, self.upper, self.lower = start, math.inf, -math.inf
        value, gradient = self.visit(start)
        self.tolerance = eps ** (3 / 4) * max(abs(value), float(np.linalg.norm(gradient)) * diameter)

    @property
    def finished(self) -> bool:
        return self.upper - self.lower <= self.tolerance

    @property
    def converged(self) -> bool:
        """A lower bound above a value that was attained shows that the function is not convex."""
        return abs(self.upper - self.lower) <= self.tolerance

    def visit(self, x: Vector) -> tuple[float, Vector]:
        """Evaluate at a point of the set, and tighten both bounds."""
        value, gradient = self.function(x)
        if value <= self.upper:
            self.point, self.upper = x, value
        # With y the projection of x - s g, every z of the set has g'(x - z) <= g'(x - y) + |x - y| diameter / s.
        slope, room = float(np.linalg.norm(gradient)), 0.0
        if slope * self.diameter > 0:
            move = x - self.project(x - gradient * (self.diameter / slope))
            room = min(gradient @ move + float(np.linalg.norm(move)) * slope, slope * self.diameter)
        self.lower = max(self.lower, value - room)
        return value, gradient

    def descend(self, evaluations: int) -> None:
        """Projected gradient with Barzilai-Borwein steps, which is quick on smooth functions of any dimension."""
        x = self.point
        value, gradient = self.visit(x)
        recent, step = [value], math.inf
        for _ in range(evaluations):
            if self.finished:
                return
            step = min(step, 10 * self.diameter / float(np.linalg.norm(gradient)))
            y = self.project(x - step * gradient)
            if np.linalg.norm(y - x) <= self.eps * self.diameter / 16:
                return  # stuck at a kink
            value, new_gradient = self.visit(y)
            if value > max(recent[-10:]) + 1e-4 * gradient @ (y - x) + 4 * self.eps * abs(value):
                step /= 4
                continue
            bend = (y - x) @ (new_gradient - gradient)
            step = (y - x) @ (y - x) / bend if bend > 0 else 2 * step
            x, gradient = y, new_gradient
            recent.append(value)

    def cut(self, steps: int) -> None:
        """The ellipsoid method, which needs no smoothness, but about 2 n^2 steps for each factor of e."""
        x, n = self.point, self.point.size
        axes = self.diameter * np.eye(n)  # the ellipsoid is x + axes @ (the unit ball)
        across, along = (n / math.sqrt(n * n - 1) if n > 1 else 1), n / (n + 1)
        for _ in range(steps):
            if self.finished:
                return
            nearest = self.project(x)
            if np.linalg.norm(x - nearest) > 16 * self.eps * (self.diameter + np.linalg.norm(x)):
                normal = x - nearest
            else:
                value, normal = self.visit(nearest)
                reach = normal @ (nearest - x) + float(np.linalg.norm(axes.T @ normal))
                self.lower = max(self.lower, value - reach)
            direction = axes.T @ normal
            if not np.linalg.norm(direction) > 0:
                return
            direction /= np.linalg.norm(direction)
            x = x - axes @ direction / (n + 1)
            axes = across * axes + (along - across) * np.outer(axes @ direction, direction)
