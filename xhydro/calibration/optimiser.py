"""Searches over the unit cube: damped Gauss-Newton and CMA-ES. Both are seeded, and resume from a file."""

import json
import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from xhydro.errors import InputError, StoreError, XhydroWarning
from xhydro.io.files import write_file
from xhydro.kernels.lanes import LANES
from xhydro.progress import Counter

_FORMAT_VERSION = 2
# Stands for an undefined score, which must rank last.
_WORST = -1e12
# Standard deviations as shares of a parameter's range: of the prior, and at most of the good sets.
_PRIOR_SPREADS, _SET_SPREAD = (0.25, 0.4), 0.25
_PRIOR_DISTANCE = 1.4  # from the start, in all parameters together
_MOST_SETS = 16


@dataclass(frozen=True, kw_only=True)
class Target:
    """What a search knows of its objective.

    ``evaluate`` maps points ``(candidate, parameter)`` to scores and residuals ``(candidate, residual)``.
    ``weigh`` maps one row of residuals to the weights under which their sum of squares has the gradient
    of ``1 - score``. It is None for a user's objective, which has no residuals and no known best value.
    """

    evaluate: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    weigh: Callable[[np.ndarray], np.ndarray] | None
    start: np.ndarray
    prior: float
    sample_size: float  # effective number of independent observations
    column_count: int  # lanes that one candidate takes

    @property
    def spread(self) -> float:
        """The prior's standard deviation. Many parameters share the work, so each has less far to go."""
        return float(np.clip(_PRIOR_DISTANCE / math.sqrt(len(self.start)), *_PRIOR_SPREADS))

    @property
    def pull(self) -> float:
        """The cost of a squared distance of one from the start."""
        return self.prior / (self.spread**2 * self.sample_size)

    def costs(self, points: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Minus the log posterior, scaled, for errors of unknown variance and a normal prior.

        The misfit enters by its logarithm, so the prior gives way where the data are fitted closely.
        """
        if self.weigh is None:
            return -scores
        return np.log(np.maximum(1.0 - scores, 1e-12)) + self.pull * ((points - self.start) ** 2).sum(-1)

    def run(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``evaluate``, with undefined scores ranked last."""
        scores, residuals = self.evaluate(points)
        return np.nan_to_num(scores, nan=_WORST, neginf=_WORST), residuals

    def filling(self, least: int, most: int) -> int:
        """How many candidates fit in the blocks of lanes that ``least`` of them need."""
        return min(math.ceil(least * self.column_count / LANES) * LANES // self.column_count, most)


class Outcome(NamedTuple):
    """The good points, best first; the best point and its score after each generation; the number of runs."""

    points: np.ndarray
    trail: np.ndarray
    history: list[float]
    evaluations: int


@dataclass
class Checkpoint:
    """A file with the progress of the search that ``fingerprint`` names. With no path it keeps nothing."""

    path: Path | None
    fingerprint: str
    # The content of a file of format 1, which is carried along so that nothing is lost.
    earlier: Mapping[str, Any] | None = None

    def read(self) -> dict[str, Any]:
        """The saved progress; empty for a new search."""
        if self.path is None or not self.path.exists():
            return {}
        try:
            saved = json.loads(self.path.read_text("utf-8"))
            if saved["xhydro_checkpoint_version"] == 1:
                np.array(saved["scores"], float).reshape(len(saved["scores"]), -1)
                self.earlier = saved
                return {}
            is_later = saved["xhydro_checkpoint_version"] > _FORMAT_VERSION
            fingerprint, progress = (None, {}) if is_later else (saved["fingerprint"], saved["progress"])
            self.earlier, progress = saved.get("earlier"), dict(progress)
        except (OSError, ValueError, KeyError, TypeError):
            raise StoreError(f"{self.path} is not a calibration checkpoint. Choose another name.") from None
        if is_later:
            raise StoreError(f"{self.path} was written by a later xhydro. Upgrade to resume it.")
        if fingerprint != self.fingerprint:
            raise StoreError(
                f"{self.path} is the checkpoint of a calibration with other inputs, options or code. "
                "Delete it to start afresh, or choose another name."
            )
        return dict(progress)

    def write(self, progress: Mapping[str, Any]) -> None:
        """Replace the saved progress."""
        if self.path is not None:
            head = {"xhydro_checkpoint_version": _FORMAT_VERSION, "fingerprint": self.fingerprint}
            write_file(self.path, json.dumps(head | {"progress": progress, "earlier": self.earlier}))


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The user's options for a search."""

    method: str
    population: int | None
    generations: int
    seed: int
    tolerance: float

    def fingerprint(self) -> str:
        """All that decides which points a generation tries."""
        library = version("cma") if self.method == "cma" else self.tolerance
        return f"{self.method} {self.population} {self.seed} {library}"


def search(target: Target, settings: Settings, checkpoint: Checkpoint, count: Counter) -> Outcome:
    """Minimise the target's cost."""
    saved, first = checkpoint.read(), target.start
    if checkpoint.earlier:
        first = _best_of_format_1(target, checkpoint.earlier["scores"], settings.seed)
        if not saved:
            warnings.warn(
                f"{checkpoint.path} holds scores from an earlier xhydro, whose models differ. Its best "
                "parameter sets are scored again, and the search continues from the best of them.",
                XhydroWarning,
                stacklevel=3,
            )
    return METHODS[settings.method](target, first, settings, saved, checkpoint.write, count)


def _best_of_format_1(target: Target, generations: list[list[float]], seed: int) -> np.ndarray:
    """Format 1 holds only the scores of CMA-ES. Replaying them gives its points again."""
    size = len(generations[0])
    strategy, points = _strategy(target.start, size, seed, 0.0), []
    for scores in generations:
        asked = strategy.ask()
        strategy.tell(asked, [-score for score in scores])
        points.append(np.array(asked)[:, : len(target.start)].clip(0.0, 1.0))
    best = np.vstack([target.start, np.concatenate(points)[np.argsort(np.ravel(generations))[-size:]]])
    return np.asarray(best[target.costs(best, target.run(best)[0]).argmin()])


def _check_defined(score: float) -> None:
    if score == _WORST:
        raise InputError("The objective is undefined for every parameter set tried. Check the observations.")


def _good_points(target: Target, points: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The first point, which is the best, and the most varied of those that score about as well."""
    if target.weigh is None:
        least = np.quantile(scores, 0.8)
    else:
        # Two standard deviations above the mean of a chi-square variable.
        count = len(target.start)
        excess = min((count + 2 * math.sqrt(2 * count)) / target.sample_size, 0.5)
        least = scores[0] - excess * max(1.0 - scores[0], 0.02)
    chosen, others = [points[0]], points[scores >= max(least, _WORST / 2)]
    distances = np.full(len(others), np.inf)
    while len(chosen) < _MOST_SETS:
        distances = np.minimum(distances, np.linalg.norm(others - chosen[-1], axis=1))
        if not distances.any():
            break
        chosen.append(others[distances.argmax()])
    return np.array(chosen)


_FIRST_SPREAD = 0.2


def _strategy(start: np.ndarray, population: int, seed: int, tolerance: float) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import cma

    random = np.random.default_rng(seed)
    options = {
        "bounds": [0.0, 1.0],
        "popsize": population,
        "tolfun": tolerance,
        # Its own generator leaves numpy's global one alone.
        "randn": lambda *shape: random.standard_normal(shape),
        "seed": np.nan,
        "verbose": -9,
        "signals_filename": "",
    }
    # The library needs two dimensions or more; a spare one changes no score.
    first = np.resize(start, max(len(start), 2)).clip(0.1, 0.9)
    return cma.CMAEvolutionStrategy(first, _FIRST_SPREAD, options)


def _cma(
    target: Target,
    first: np.ndarray,
    settings: Settings,
    saved: Mapping[str, Any],
    save: Callable[[Mapping[str, Any]], None],
    count: Counter,
) -> Outcome:
    """CMA-ES. It is seeded, so the scores so far are all that a resumed search needs."""
    population = settings.population or target.filling(14, 32)
    strategy = _strategy(first, population, settings.seed, settings.tolerance)
    known, best = list(saved.get("scores", [])), []
    # The start counts too, so that a short search cannot end worse than it began.
    points, scores = first[None], target.run(first[None])[0]
    for generation in range(settings.generations):
        asked = strategy.ask()
        tried = np.array(asked)[:, : len(first)].clip(0.0, 1.0)
        if generation == len(known):
            known.append(target.run(tried)[0].tolist())
            save({"scores": known})
        points, scores = np.vstack([points, tried]), np.append(scores, known[generation])
        costs = target.costs(points, scores)
        # The tolerance is in units of the score, so the logarithm is undone.
        strategy.tell(asked, (np.exp(costs) if target.weigh else costs)[-population:].tolist())
        best.append(costs.argmin())
        _check_defined(scores[best[-1]])
        count.advance(description=f"Calibrating, score {scores[best[-1]]:.4f}")
        if strategy.stop():
            break
    order = np.argsort(costs, kind="stable")
    good = _good_points(target, points[order], scores[order])
    return Outcome(good, points[best], scores[best].tolist(), population * len(best))


# Differences are wide at first, to see past the kinks that thresholds put into a hydrograph. The optimum
# may itself lie at a kink, which only narrow ones find.
_WIDEST_DIFFERENCE, _NARROWEST_DIFFERENCE = 0.12, 0.005
_FIRST_DAMPING = 0.5
_DAMPING_SPAN = 10.0


class _Descent:
    """The current point of a Levenberg-Marquardt search, with its residuals and their Jacobian."""

    def __init__(self, target: Target, point: np.ndarray, damping: float, runs: int) -> None:
        self.target, self.point, self.damping, self.runs = target, point, damping, runs
        self.score = self.cost = math.nan
        self.residuals = self.jacobian = np.empty(0)

    def _run(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        self.runs += len(points)
        scores, residuals = self.target.run(points)
        return scores, self.target.costs(points, scores), residuals

    def _accept(self, point: np.ndarray, score: float, cost: float, residuals: np.ndarray) -> None:
        self.point, self.score, self.cost, self.residuals = point, float(score), float(cost), residuals

    def linearise(self, width: float, random: np.random.Generator) -> float:
        """Find the Jacobian in one ensemble run, and move to its best member. Returns the gain.

        Spare lanes make some of the differences two-sided.
        """
        size = len(self.point)
        sides = random.choice([-width, width], size)
        sides[np.abs(self.point + sides - 0.5) > 0.5] *= -1
        spare = self.target.filling(size + 1, 2 * size + 1) - size - 1
        offsets = np.vstack([np.zeros(size), np.diag(sides), -random.permutation(np.diag(sides))[:spare]])
        points = (self.point + offsets).clip(0.0, 1.0)
        scores, costs, residuals = self._run(points)
        best = costs.argmin()
        _check_defined(scores[best])
        origin = 0 if scores[0] > _WORST else best
        defined = scores > _WORST
        changes = residuals[defined] - residuals[origin]
        self.jacobian = (np.linalg.pinv(points[defined] - points[origin]) @ changes).T
        self._accept(points[best], scores[best], costs[best], residuals[best])
        return float((1.0 - scores[origin]) * -math.expm1(costs[best] - costs[origin]))

    def _quadratic(self) -> tuple[np.ndarray, np.ndarray]:
        """Half the Hessian and half the gradient of the misfit."""
        assert self.target.weigh
        weighted = self.jacobian.T * self.target.weigh(self.residuals)
        return weighted @ self.jacobian, weighted @ self.residuals

    def step(self) -> float:
        """Try several dampings at once, and move to the best. Returns the gain, in units of the score."""
        target, misfit = self.target, max(1.0 - self.score, 1e-12)
        hessian, gradient = (part / misfit for part in self._quadratic())
        gradient += target.pull * (self.point - target.start)
        dampings = self.damping * np.geomspace(1 / _DAMPING_SPAN, _DAMPING_SPAN, target.filling(3, 9))
        curvatures, axes = np.linalg.eigh(hessian)
        points = np.empty((len(dampings), len(self.point)))
        for point, damping in zip(points, dampings, strict=True):
            roots = np.sqrt(curvatures.clip(0.0) + target.pull + damping)
            bounds = (-self.point, 1.0 - self.point)
            move = lsq_linear((axes * roots).T, -(gradient @ axes) / roots, bounds, method="bvls").x
            point[:] = (self.point + move).clip(0.0, 1.0)
        scores, costs, residuals = self._run(points)
        best = costs.argmin()
        move, gain = points[best] - self.point, -misfit * math.expm1(costs[best] - self.cost)
        if scores[best] > _WORST and move.any():
            # Broyden's update makes the Jacobian agree with the step, at no cost in runs.
            surprise = residuals[best] - self.residuals - self.jacobian @ move
            self.jacobian = self.jacobian + np.outer(surprise, move / (move @ move))
        if gain > 0:
            self._accept(points[best], scores[best], costs[best], residuals[best])
        self.damping = float(np.clip(dampings[best if gain > 0 else -1], 1e-3, 1e4))
        return max(gain, 0.0)

    def neighbours(self, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The point, and draws from the normal approximation to the posterior, with their scores."""
        target = self.target
        curvatures, axes = np.linalg.eigh(self._quadratic()[0] / max(1.0 - self.score, 0.02))
        precisions = target.sample_size * curvatures.clip(0.0) + max(
            target.prior / target.spread**2, _SET_SPREAD**-2
        )
        draws = random.standard_normal((target.filling(_MOST_SETS, 2 * _MOST_SETS), len(self.point)))
        # The model is not linear, and wide draws often miss the valley. Some are therefore drawn closer.
        draws *= np.linspace(0.4, 1.0, len(draws))[:, None]
        points = (self.point + (draws / np.sqrt(precisions)) @ axes.T).clip(0.0, 1.0)
        return np.vstack([self.point, points]), np.append(self.score, self._run(points)[0])


def _gauss_newton(
    target: Target,
    first: np.ndarray,
    settings: Settings,
    saved: Mapping[str, Any],
    save: Callable[[Mapping[str, Any]], None],
    count: Counter,
) -> Outcome:
    """Levenberg-Marquardt within bounds. A generation is one Jacobian and the steps taken with it."""
    trail, history = list(saved.get("trail", [])), list(saved.get("history", []))
    point = np.array(trail[-1] if trail else first)
    descent = _Descent(target, point, saved.get("damping", _FIRST_DAMPING), saved.get("runs", 0))
    gain = saved.get("gain", math.inf)
    while True:
        random = np.random.default_rng([settings.seed, len(history)])
        width = max(_WIDEST_DIFFERENCE / 2 ** min(len(history), 8), _NARROWEST_DIFFERENCE)
        gains = [descent.linearise(width, random), descent.step(), descent.step()]
        if gains[-1] > settings.tolerance / 2:
            gains.append(descent.step())
        trail.append(descent.point.tolist())
        history.append(descent.score)
        count.update(len(history), description=f"Calibrating, score {descent.score:.4f}")
        # One poor Jacobian can stall a generation, so the last two count together.
        gain, earlier_gain = sum(gains), gain
        enough = settings.tolerance * min(1.0, 4 * (1.0 - descent.score) + 0.01)
        has_converged = gain + earlier_gain / 4 <= enough and width < 2 * _NARROWEST_DIFFERENCE
        if has_converged or len(history) >= settings.generations:
            break
        # The last generation is not saved, since the good parameter sets need its Jacobian.
        progress = {"trail": trail, "damping": descent.damping, "runs": descent.runs}
        save(progress | {"history": history, "gain": gain})
    points = _good_points(target, *descent.neighbours(random))
    return Outcome(points, np.array(trail), history, descent.runs)


METHODS = {"gauss_newton": _gauss_newton, "cma": _cma}
