"""One worker, in the driver's own process."""

from lexbatch.sweep.interrupts import Interrupts
from lexbatch.sweep.shard import Job, Lost, Outcome, Shard
from lexbatch.sweep.worker import Worker


class Inline:
    workers = 1

    def __init__(self, job: Job, interrupts: Interrupts) -> None:
        self._worker = Worker(job, between_batches=interrupts.check)
        self.backends = {self._worker.pipeline.backend_note}
        self._shard: Shard = ()

    @property
    def has_idle_worker(self) -> bool:
        return not self._shard

    def submit(self, shard: Shard) -> None:
        self._shard = shard

    def collect(self) -> list[tuple[Shard, Outcome | Lost]]:
        shard, self._shard = self._shard, ()
        return [(shard, self._worker.run(shard))]
