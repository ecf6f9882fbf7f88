"""Which controller an agent follows, and which of its messages are out of date."""

from collections.abc import Callable

import structlog

from ucran_protos.v1 import station_pb2 as pb

log = structlog.get_logger()


class NewestSlot:
    """Orders messages by (epoch, slot), over any number of streams."""

    def __init__(self, clock: Callable[[], float]) -> None:
        """`clock` gives seconds, and is never set. It only tells the age of an epoch."""
        self._clock = clock
        self.stamp = (0, 0)
        self._epoch_start_s = 0.0  # when that epoch's controller started

    def tell(self, hello: pb.Hello) -> None:
        hello.newest_epoch = epoch = self.stamp[0]
        hello.newest_epoch_age_s = self._clock() - self._epoch_start_s if epoch else 0

    def follows(self, welcome: pb.Welcome, station_id: str) -> bool:
        """Whether the controller that sent `welcome` is to be obeyed."""
        if welcome.epoch < self.stamp[0]:
            log.warning(
                "ignoring a controller with an older epoch, until it moves on",
                station=station_id,
                epoch=welcome.epoch,
                newest=self.stamp[0],
            )
            return False
        if welcome.epoch > self.stamp[0]:
            self.stamp, self._epoch_start_s = (welcome.epoch, 0), self._clock() - welcome.uptime_s
        return True

    def is_current(self, epoch: int, slot: int) -> bool:
        self.stamp = max(self.stamp, (epoch, slot))
        return (epoch, slot) == self.stamp
