"""`lexbatch report RUN`: make a run's summary and report again, from whatever it holds."""

import argparse
import sys

from lexbatch.cli.summary_table import print_summary
from lexbatch.report.page import write_report
from lexbatch.statistics.summary import SUMMARY, summarise
from lexbatch.store.folder import Folder
from lexbatch.store.holdings import survey
from lexbatch.store.manifest import Manifest


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser("lexbatch report", description="Make a run's summary and report again.")
    parser.add_argument("run", metavar="RUN", help="a run's folder or URI; the run may be unfinished")
    folder = Folder(parser.parse_args(arguments).run)
    manifest = Manifest.read(folder)
    holdings = survey(folder, manifest)
    for name in holdings.unusable:
        print(
            f"note: {name} is damaged or repeats other rows, and is left out. Continue the run to mend it.",
            file=sys.stderr,
        )
    summary = summarise(manifest, holdings)
    folder.write_table(SUMMARY, summary)
    write_report(folder, manifest, holdings, summary)
    print_summary(summary, folder)
    return 0
