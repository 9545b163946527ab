"""`lexbatch check RUN`: whether every file that holds a run's numbers is undamaged."""

import argparse

from lexbatch.text import counted


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(
        "lexbatch check",
        description="Verify a run's files, and change nothing. The status is 0 if all are whole, and otherwise 1.",
    )
    parser.add_argument("run", metavar="RUN", help="a run's folder or URI")
    location = parser.parse_args(arguments).run

    from lexbatch.store.audit import audit
    from lexbatch.store.folder import Folder

    intact, faults, state = audit(Folder(location))
    print(*faults, f"{counted(intact, 'result file')} {'is' if intact == 1 else 'are'} whole.", sep="\n")
    if faults:
        print("To mend the run, give its command again with the same output.")
    elif state != "complete":
        print(f"The run is unfinished: its state is {state}, so some points may lack instances.")
    return 1 if faults else 0
