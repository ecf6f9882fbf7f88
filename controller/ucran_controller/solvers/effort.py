"""How long a search may go on, without a clock."""

from collections.abc import Callable


class Effort:
    """Tells a policy that improves step by step whether it may take another step.

    A policy reads no clock, and bounds its own work by counts. Its decision then depends only on
    its problems and on how many steps it was granted, so a recording can repeat it exactly.
    """

    def __init__(self, may_go_on: Callable[[int], bool] = lambda granted: True) -> None:
        self._may_go_on = may_go_on
        self._spent = False
        self.granted = 0

    def more(self) -> bool:
        """Ask before each step, and every few milliseconds. Once False, always False."""
        self._spent = self._spent or not self._may_go_on(self.granted)
        self.granted += not self._spent
        return not self._spent
