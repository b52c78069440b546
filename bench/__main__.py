"""`python -m bench [NAME ...]` runs the named benchmarks, or all but the soak. Run nothing else meanwhile."""

import subprocess
import sys

NAMES = ("appends", "disturbance", "scale", "pdf", "redaction", "soak")

chosen = sys.argv[1:] or NAMES[:-1]
if unknown := set(chosen) - set(NAMES):
    sys.exit(f"there is no benchmark {', '.join(unknown)}; choose from {', '.join(NAMES)}")
for name in chosen:
    print(f"\n== {name}", flush=True)
    subprocess.run([sys.executable, "-m", f"bench.{name}"], check=True)
