"""The Python client of Meander. It speaks Arrow Flight to the cluster's nodes.

>>> cluster = meander.connect("127.0.0.1:7400")
>>> cluster.load("towns", geopandas.read_file("towns.gpkg"))
>>> cluster.query("towns", bbox=(5.9, 45.8, 10.5, 47.8)).to_geopandas()
"""

import pkgutil

from ._answer import Answer
from ._changes import Changes
from ._cluster import Cluster, Updated, Written, connect
from ._errors import Denied, Error, Invalid, NotFound, PreconditionFailed, Unavailable
from ._sql import SqlResult

__version__ = "0.1.0"

__all__ = [
    "Answer",
    "Changes",
    "Cluster",
    "Denied",
    "Error",
    "Invalid",
    "NotFound",
    "PreconditionFailed",
    "SqlResult",
    "Unavailable",
    "Updated",
    "Written",
    "connect",
]

# Code that is generated from the proto files is also under `meander`, and must not be hidden by this package.
__path__ = pkgutil.extend_path(__path__, __name__)
