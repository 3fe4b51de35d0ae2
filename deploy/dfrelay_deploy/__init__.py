"""The command line, and the ways to start a network: local, simulated, Compose, cluster."""

import os

# Arrays here are small. A pool of BLAS threads in every agent would only cost memory and start-up.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
