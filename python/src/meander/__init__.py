"""The Python client of Meander. It speaks Arrow Flight to the cluster's nodes.

>>> cluster = meander.connect("127.0.0.1:7401")
>>> cluster.load("towns", geopandas.read_file("towns.gpkg"))
>>> cluster.query("towns", bbox=(5.9, 45.8, 10.5, 47.8)).to_geopandas()
"""

from ._answer import Answer
from ._cluster import Cluster, Written, connect
from ._errors import Denied, Error, Invalid, NotFound, Unavailable

__all__ = ["Answer", "Cluster", "Denied", "Error", "Invalid", "NotFound", "Unavailable", "Written", "connect"]
