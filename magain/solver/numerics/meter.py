"""Progress of a fit whose number of steps is not known beforehand."""

from magain.solver.problem import Progress


class Meter:
    """Reports a share of the work that rises with each step, ever more slowly within a stage."""

    def __init__(self, report: Progress | None) -> None:
        self._report = report
        self._stage, self._done, self._until = "", 0.0, 0.0

    def begin(self, stage: str, until: float) -> None:
        """Start a stage, at whose end this share of the work is done."""
        self._stage, self._done, self._until = stage, self._until, until
        self.tick(0.0)

    def tick(self, share: float = 0.06) -> None:
        """Count one step."""
        self._done += share * (self._until - self._done)
        if self._report:
            self._report(self._done, self._stage)
