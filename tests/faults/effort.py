"""How much the fault tests do, and from which seed."""

import os

IS_LONG = os.environ.get("SUBJECTD_FAULTS") == "long"
SEED = int(os.environ.get("SUBJECTD_FAULTS_SEED", "1"))


def pick(quick, long):
    return long if IS_LONG else quick
