"""The worker: a shard in, its file out. It knows nothing of Ray."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from lexbatch.errors import RunError
from lexbatch.store.files.columns import Measured
from lexbatch.store.files.result_file import Encoder, Span, file_name
from lexbatch.store.folder import RESULTS, Folder, OutageError
from lexbatch.sweep.pipeline import Pipeline, WrongResultError
from lexbatch.sweep.shard import MOST_VALUES, Job, Outcome, Segment, Shard


class _File:
    """Rows are held until they fill a row group, and from then on only encoded, so a long shard takes little memory."""

    def __init__(self, job: Job) -> None:
        self._encoder = Encoder(job.seed, job.solvers)
        self._parts: list[Measured] = []
        self._values = 0

    def make_room(self, values: int) -> None:
        if self._values + values > MOST_VALUES:
            self._encoder.add(self._parts)
            self._parts, self._values = [], 0
        self._values += values

    def add(self, parts: list[Measured]) -> None:
        self._parts += parts

    def finish(self, spans: list[Span]) -> bytes:
        self.make_room(MOST_VALUES + 1)
        return self._encoder.finish(spans)


class Worker:
    def __init__(
        self, job: Job, gpu_share: float | None = None, between_batches: Callable[[], None] = lambda: None
    ) -> None:
        """`gpu_share` is 1 for a GPU that Ray gave it, 0 for none, or None to take one if there is one."""
        self.job = job
        self.pipeline = Pipeline(job, gpu_share, between_batches)
        self._output: Folder | None = None
        self._has_answered = False

    def run(self, shard: Shard) -> Outcome:
        return self.solve(shard)()

    def solve(self, shard: Shard) -> Callable[[], Outcome]:
        """Do all but finish the file, which is left to the function returned: another thread may call that.

        What raises is left out, with the rest of its segment, and the other segments are kept.
        """
        outcome, file = Outcome(), _File(self.job)
        for place, segment in enumerate(shard):
            try:
                if (cause := self._solve_segment(segment, file, outcome.spans)) is not None:
                    outcome.errors[place] = cause
            except WrongResultError as error:
                return partial(Outcome, fatal=error)
        if outcome.spans and not self._has_answered:
            outcome.first_answers, self._has_answered = self.pipeline.stages.first_answers, True
        outcome.backend_note = self.pipeline.backend_note
        return partial(self._finish, outcome, file)

    def close(self) -> None:
        """Leave the GPU's memory to whoever uses it next."""
        self.pipeline.backend.release_memory()

    def _solve_segment(self, segment: Segment, file: _File, spans: list[Span]) -> str | None:
        """In pieces whose rows fit in memory; the segment's span grows with each. Returns why one failed, if so."""
        values_each = self.job.rows * len(self.job.solvers) * segment.values_each
        at_once = max(1, MOST_VALUES // values_each) if values_each else len(segment)
        for start in range(segment.start, segment.stop, at_once):
            piece = segment.part(start, min(start + at_once, segment.stop))
            file.make_room(len(piece) * values_each)
            try:
                parts, tally = self.pipeline.run(piece)
            except WrongResultError:
                raise
            except (Exception, SystemExit) as error:
                return str(error) if isinstance(error, RunError) else f"{type(error).__name__}: {error}"
            file.add(parts)
            del parts  # They must go when the file has encoded them.
            if start > segment.start:
                tally = spans.pop().tally + tally
            spans.append(Span(segment.point.id, segment.start, piece.stop, tally))
        return None

    def _finish(self, outcome: Outcome, file: _File) -> Outcome:
        if not outcome.spans:
            return outcome
        content = file.finish(outcome.spans)
        if self.job.direct_output is None:
            return replace(outcome, content=content)
        try:
            self._output = self._output or Folder(self.job.direct_output, known=True)
            self._output.write(f"{RESULTS}/{file_name(outcome.spans)}", content)
        except OutageError as error:
            self._output = None  # The next write is to have all the patience again.
            return Outcome(unwritten=str(error))
        except RunError as error:
            return Outcome(fatal=RunError(str(error)))
        return outcome
