"""The worker: a shard in, its file out. It knows nothing of Ray."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from lexbatch.errors import RunError
from lexbatch.store.columns import Measured
from lexbatch.store.folder import RESULTS, Folder
from lexbatch.store.result_file import Footer, Span, encode, file_name
from lexbatch.sweep.pipeline import Pipeline, WrongResultError
from lexbatch.sweep.shard import Job, Outcome, Shard


class Worker:
    def __init__(
        self, job: Job, gpu_share: float | None = None, between_batches: Callable[[], None] = lambda: None
    ) -> None:
        """`gpu_share` is 1 for a GPU that Ray gave it, 0 for none, or None to take one if there is one."""
        self.job = job
        self.pipeline = Pipeline(job, gpu_share, between_batches)
        self._output = Folder(job.direct_output) if job.direct_output else None

    def run(self, shard: Shard) -> Outcome:
        return self.solve(shard)()

    def solve(self, shard: Shard) -> Callable[[], Outcome]:
        """Do all but make the file, which is left to the function returned: another thread may call that.

        A segment that raises is left out, and the others are kept.
        """
        outcome, parts = Outcome(), []
        for place, segment in enumerate(shard):
            try:
                measured, tally = self.pipeline.run(segment)
            except WrongResultError as error:
                return partial(Outcome, fatal=error)
            except (Exception, SystemExit) as error:
                outcome.errors[place] = (
                    str(error) if isinstance(error, RunError) else f"{type(error).__name__}: {error}"
                )
            else:
                parts += measured
                outcome.spans.append(Span(segment.point.id, segment.start, segment.stop, tally))
        outcome.backend_note = self.pipeline.backend_note
        return partial(self._finish, outcome, parts)

    def close(self) -> None:
        """Leave the GPU's memory to whoever uses it next."""
        self.pipeline.backend.release_memory()

    def _finish(self, outcome: Outcome, parts: list[Measured]) -> Outcome:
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
