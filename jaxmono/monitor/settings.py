"""What a monitor is asked to do."""

from typing import Any, NamedTuple

from jaxmono.core import checks
from jaxmono.sequential.conformal import Side
from jaxmono.sequential.detectors import require_run_length
from jaxmono.sequential.directions import sides_of


class Settings(NamedTuple):
    """The arguments of `Monitor`, but for the calibrator."""

    alpha: float
    kind: str
    direction: Any
    seed: int | None
    lag: int
    resolution: float
    run_length: float | None

    @property
    def sides(self) -> tuple[Side, ...]:
        """The ways in which scores are ranked. Other values have none."""
        return sides_of(self.direction) if self.kind == "scores" else ()

    @property
    def test_direction(self) -> Any:
        """The direction of the test. For other values than scores it is only that of `changes`."""
        return self.direction if self.kind == "scores" else "either"

    @property
    def sides_by_calibrator(self) -> list[int]:
        """How many sides each calibrator bets on."""
        if self.test_direction == "any":
            return [4, 2]
        return [4 if self.kind == "pit" else len(self.sides) or 1]

    def checked(self) -> "Settings":
        """The same settings as Python numbers. A bad one raises `ValueError`."""
        checks.require_level(self.alpha)
        checks.require_resolution(self.resolution)
        sides_of(self.direction)
        seed = None if self.seed is None else checks.whole_number("seed", self.seed, 0)
        lag = checks.whole_number("lag", self.lag, 1)
        if self.kind not in ("p-values", "scores", "pit"):
            raise ValueError(f"kind is {self.kind!r}. Choose 'p-values', 'scores' or 'pit'.")
        if lag > 1 and (self.sides or self.run_length is not None):
            raise ValueError(
                "lag does not apply to scores or to a run length. Keep only every lag-th value."
            )
        if self.resolution and self.sides:
            raise ValueError("resolution applies to p-values. Scores may be rounded as they are.")
        if (run_length := self.run_length) is not None:
            require_run_length(run_length)
            run_length = int(run_length) if run_length % 1 == 0 else float(run_length)
        alpha, resolution = float(self.alpha), float(self.resolution)
        return Settings(alpha, self.kind, self.direction, seed, lag, resolution, run_length)
