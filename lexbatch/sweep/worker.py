"""The worker: a shard in, its file out. It knows nothing of Ray."""

from collections.abc import Callable
from dataclasses import replace

from lexbatch.errors import RunError
from lexbatch.store.folder import RESULTS, Folder
from lexbatch.store.result_file import Footer, Span, encode, file_name
from lexbatch.sweep.pipeline import Pipeline, WrongResultError
from lexbatch.sweep.shard import Job, Outcome, Shard


class Worker:
    def __init__(
        self, job: Job, gpu_share: float | None = None, between_batches: Callable[[], None] = lambda: None
    ) -> None:
        """`gpu_share` is this worker's part of a GPU, 0 for none, or None to take one if there is one."""
        self.job = job
        self.pipeline = Pipeline(job, gpu_share, between_batches)
        self._output = Folder(job.direct_output) if job.direct_output else None

    def run(self, shard: Shard) -> Outcome:
        """A segment that raises is left out, and the others are kept."""
        outcome, parts = Outcome(), []
        for place, segment in enumerate(shard):
            try:
                measured, tally = self.pipeline.run(segment)
            except WrongResultError as error:
                return Outcome(fatal=error)
            except (Exception, SystemExit) as error:
                outcome.errors[place] = (
                    str(error) if isinstance(error, RunError) else f"{type(error).__name__}: {error}"
                )
            else:
                parts += measured
                outcome.spans.append(Span(segment.point.id, segment.start, segment.stop, tally))
        if not outcome.spans:
            return outcome
        content = encode(parts, Footer(self.job.seed, list(self.job.solvers), outcome.spans))
        if self._output is None:
            return replace(outcome, content=content)
        try:
            self._output.write(f"{RESULTS}/{file_name(outcome.spans)}", content)
        except RunError as error:
            return Outcome(fatal=RunError(str(error)))
        return outcome
