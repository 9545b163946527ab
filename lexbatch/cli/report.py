"""`lexbatch report RUN`: make a run's summary and report again, from whatever it holds."""

import argparse
import logging

from lexbatch.cli.process.startup import keep_pandas_unloaded
from lexbatch.report.background import drawing_process

log = logging.getLogger(__name__)


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser("lexbatch report", description="Make a run's summary and report again.")
    parser.add_argument("run", metavar="RUN", help="a run's folder or URI; the run may be unfinished")
    location = parser.parse_args(arguments).run
    with drawing_process():
        _report(location)
    return 0


def _report(location: str) -> None:
    keep_pandas_unloaded()
    from lexbatch.cli.summary_table import print_location, print_summary
    from lexbatch.report.page import write_report
    from lexbatch.statistics.summary import write_summaries
    from lexbatch.store.folder import Folder
    from lexbatch.store.manifest import Manifest
    from lexbatch.store.stored_results import REPAIR, describe_fault, lost_instances, refuse_foreign_files, survey

    folder = Folder(location)
    while True:
        manifest = Manifest.read(folder)
        stored_results = survey(folder, manifest)
        refuse_foreign_files(folder, stored_results)
        summaries = write_summaries(folder, manifest, stored_results)
        write_report(folder, manifest, stored_results, summaries.points)
        # A changed manifest means that a running sweep has just ended. Its summaries may be overwritten, so redo them.
        if Manifest.read(folder) == manifest:
            break
    for name, fault in stored_results.faults.items():
        log.warning("%s It is left out.", describe_fault(folder, name, fault))
    if lost := lost_instances(folder, manifest, stored_results):
        log.warning("%s", lost)
    finished = sum(summaries.points["complete"].to_pylist()) // len(manifest.settings.solvers)
    if finished < len(manifest.points):
        advice = "" if lost else f" {REPAIR}"
        log.warning(
            "The run is unfinished: %d of its %d points are complete.%s", finished, len(manifest.points), advice
        )
    print_summary(summaries)
    for note in manifest.notes:
        log.warning("%s", note)
    print_location(folder)
