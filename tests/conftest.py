import logging
import os

# PyPSA otherwise looks online for a newer release whenever it reads a file.
os.environ["PYPSA_GENERAL__ALLOW_NETWORK_REQUESTS"] = "false"

for name in ("pypsa", "linopy"):
    logging.getLogger(name).setLevel(logging.ERROR)
