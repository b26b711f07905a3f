"""Runs a campaign of faults, and exits with 1 if anything was lost, repeated or stuck."""

import argparse
import os
import sys

from tests.chaos.campaign import FAULTS_A_TRIAL, plans_of, run_campaign, summary_of
from tests.chaos.faults import BY_NAME
from tests.chaos.rig import lacking

parser = argparse.ArgumentParser(prog="make chaos ARGS=", description=__doc__)
parser.add_argument("--faults", type=int, default=150, help="Strike at least this many times.")
parser.add_argument("--seed", type=int, default=1, help="It fixes the faults and the files.")
parser.add_argument("--lanes", type=int, default=10, help="Run this many trials at a time.")
parser.add_argument(
    "--only", nargs="+", choices=BY_NAME, metavar="FAULT", help="Strike with these faults alone."
)
parser.add_argument("--trial", type=int, help="Run only the campaign's trial with this seed.")
parser.add_argument("--no-fence", action="store_true", help="Remove the fence. It must then fail.")
options = parser.parse_args()
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # Replicas start hundreds of times.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

plans = plans_of(options.faults, options.seed, options.only)
plans = [plan for plan in plans if options.trial in (None, plan.seed)]
not_run = []
for layout in FAULTS_A_TRIAL:
    faults = sorted({name for plan in plans if plan.layout == layout for name in plan.faults})
    if faults and (need := lacking(layout)):
        not_run.append(f"NOT RUN, for want of {need}: {', '.join(faults)}")
        plans = [plan for plan in plans if plan.layout != layout]
if not plans:
    sys.exit("\n".join([*not_run, "There is no trial to run."]))
results = run_campaign(plans, options.lanes, fenced=not options.no_fence)
print("", summary_of(results), *not_run, sep="\n")
sys.exit(any(result.problems or result.stuck for result in results))
