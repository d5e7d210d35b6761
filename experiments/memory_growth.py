"""Policy regret of Algorithm 2 as the memory of the loss grows, beside its base learner updated in every round.

The loss is |mean of the last H points - z_t|^2 + |x_t - x_{t+1-H}|^2, for a target z_t that circles inside the unit
disc. A fixed point pays the same per round for every H, so only the memory changes. The guide sqrt(H) is how the
theorem's term 3 H R(T / H) grows when the base learner's regret R(n) grows as sqrt(n).
"""

import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jax import Array

from jbandit import bco
from jbandit.numerics.streams import PILOT_SEED
from jbandit.regret.statistics import Estimate, fitted_exponent, mean_interval, paired_difference
from jbandit.report.canvas import GREY, draw_mean, new_axes, style

MEMORIES = np.array([1, 2, 4, 8, 16, 32])
HORIZON, SEEDS = 20_000, 64
STEP_SIZES = 0.01 * 3.0 ** np.arange(6)
DISC = bco.Ball(1.0, 2)
NAMES = ("Algorithm 2", "Updating every round")


def loss(t: Array, window: Array) -> Array:
    angle = 2 * jnp.pi * (t % 100) / 100
    target = jnp.array([0.5 + 0.2 * jnp.cos(angle), -0.3 + 0.2 * jnp.sin(angle)])
    return ((window.mean(0) - target) ** 2).sum() + ((window[-1] - window[0]) ** 2).sum()


def tuned_loss(adversary: bco.Adversary, gap: int) -> tuple[np.ndarray, float]:
    """Each seed's loss with updates at least `gap` rounds apart, and the step size that pilot seeds chose for it."""

    def play(step_size: float, first_seed: int) -> np.ndarray:
        learner = bco.OnePoint(DISC, step_size, preconditioner=4.0, curvature=2.0)
        reduction = bco.Reduction(learner, bco.RandomSchedule(gap))
        return np.asarray(bco.simulate(adversary, reduction, first_seed + np.arange(SEEDS), HORIZON).loss, np.float64)

    best = min(STEP_SIZES, key=lambda step_size: play(step_size, PILOT_SEED).mean())
    return play(best, 0), best


def measure() -> tuple[np.ndarray, np.ndarray]:
    """Regret `[learner, memory, seed]` and step sizes `[learner, memory]`."""
    regret, steps = np.empty((2, len(MEMORIES), SEEDS)), np.empty((2, len(MEMORIES)))
    for column, memory in enumerate(MEMORIES):
        adversary = bco.Adversary(loss, memory)
        best = bco.best_fixed_point(adversary, DISC, HORIZON)
        if not best.converged:
            raise RuntimeError(f"The best fixed point for H = {memory} was not found.")
        for row, gap in enumerate((memory, 1)):
            losses, steps[row, column] = tuned_loss(adversary, gap)
            regret[row, column] = losses - best.loss
    return regret, steps


def cell(found: Estimate, digits: int = 0) -> str:
    return "{:.{n}f} [{:.{n}f}, {:.{n}f}]".format(*map(float, found), n=digits)


def table(regret: np.ndarray, steps: np.ndarray) -> str:
    rows = [["H", *NAMES, "Paired difference", "Step sizes"], ["---:"] * 5]
    for memory, pair, chosen in zip(MEMORIES, regret.swapaxes(0, 1), steps.T, strict=True):
        sizes = ", ".join(f"{size:.3g}" + "*" * (size in STEP_SIZES[[0, -1]]) for size in chosen)
        rows.append([str(memory), *(cell(mean_interval(r)) for r in pair), cell(paired_difference(*pair)), sizes])
    rows.append(["Exponent of H", *(cell(fitted_exponent(MEMORIES, r), 2) for r in regret), "", ""])
    caption = (
        f"Mean policy regret at T = {HORIZON:,} over {SEEDS} seeds, with 95% intervals. Each step size is the best of "
        f"{len(STEP_SIZES)} on separate pilot seeds, and a star marks an end of that grid."
    )
    return "\n".join("| " + " | ".join(row) + " |" for row in rows) + f"\n\n{caption}\n"


def draw(regret: np.ndarray, path: Path) -> None:
    (ax,) = new_axes()
    ax.set(xscale="log", yscale="log", xlabel="Memory H", ylabel=f"Policy regret at T = {HORIZON:,}")
    for index, name in enumerate(NAMES):
        draw_mean(ax, MEMORIES, mean_interval(regret[index]), name, style(index))
    ax.plot(MEMORIES, regret[0, 0].mean() * np.sqrt(MEMORIES), ":", color=GREY, label="slope of √H")
    ax.set_xticks(MEMORIES, map(str, MEMORIES))
    ax.set_xticks([], minor=True)
    ax.legend(frameon=False, fontsize="small")
    ax.figure.savefig(path, dpi=200)


def main(out: Path) -> None:
    regret, steps = measure()
    out.mkdir(parents=True, exist_ok=True)
    (out / "memory-growth.md").write_text(table(regret, steps), encoding="utf-8")
    draw(regret, out / "memory-growth.png")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "."))
