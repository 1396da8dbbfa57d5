"""The end of ``make coverage``: fails unless the tests took enough of the package's branches.

coverage.py's own ``fail_under`` counts statements together with branches, and would pass with far fewer.
"""

import json
import sys

LEAST_PERCENT = 95

if __name__ == "__main__":
    totals = json.load(sys.stdin)["totals"]
    taken, in_all = totals["covered_branches"], totals["num_branches"]
    print(f"Branches taken: {taken} of {in_all}, or {taken / in_all:.1%}. At least {LEAST_PERCENT}% must be.")
    sys.exit(100 * taken < LEAST_PERCENT * in_all)
