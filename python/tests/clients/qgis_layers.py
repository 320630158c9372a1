"""Has headless QGIS list a database's layers, and draw and filter `countries`. It prints what it finds, as JSON.

It runs in the Python that has QGIS:  /usr/bin/python3 qgis_layers.py postgresql://USER:PASSWORD@HOST:PORT/DATABASE
"""

import hashlib
import json
import os
import sys
from urllib.parse import urlsplit

from qgis import core
from qgis.PyQt.QtCore import QSize

os.environ["QT_QPA_PLATFORM"] = "offscreen"
application = core.QgsApplication([], False)
application.initQgis()
core.QgsApplication.messageLog().messageReceived.connect(lambda text, *_: print(text, file=sys.stderr))

url, source = urlsplit(sys.argv[1]), core.QgsDataSourceUri()
source.setConnection(url.hostname, str(url.port), url.path[1:], url.username, url.password or "")
connection = core.QgsProviderRegistry.instance().providerMetadata("postgres").createConnection(source.uri(False), {})
tables = {own.tableName(): own for own in connection.tables("public") if own.geometryColumn()}

source.setDataSource("public", "countries", tables["countries"].geometryColumn())
layer = core.QgsVectorLayer(source.uri(False), "countries", "postgres")
layer.renderer().setSymbol(core.QgsFillSymbol.createSimple({"color": "green", "outline_style": "no"}))
settings = core.QgsMapSettings()
settings.setLayers([layer])
settings.setExtent(core.QgsRectangle(-20, 30, 40, 70))
settings.setOutputSize(QSize(300, 200))
settings.setFlag(core.QgsMapSettings.Antialiasing, False)
job = core.QgsMapRendererSequentialJob(settings)
job.start()
job.waitForFinished()
pixels = [job.renderedImage().pixel(x, y) for x in range(300) for y in range(200)]

found = {
    "layers": {
        name: [own.geometryColumn(), [[int(kind.wkbType), kind.crs.authid()] for kind in own.geometryColumnTypes()]]
        for name, own in tables.items()
    },
    "fields": [[own.name(), own.typeName(), own.length()] for own in layer.fields()],
    "key": layer.primaryKeyAttributes(),
    "count": layer.featureCount(),
    "extent": layer.extent().toString(3),
    "drawn": sum(own != 0xFFFFFFFF for own in pixels),
    "picture": hashlib.sha256(str(pixels).encode()).hexdigest(),
    "continents": sorted(layer.uniqueValues(layer.fields().indexOf("continent"))),
}
request = core.QgsFeatureRequest(core.QgsRectangle(5, 45, 11, 48)).setFilterExpression("name LIKE 'S%'")
found["requested"] = sorted([own["name"], own.geometry().asWkt(6)] for own in layer.getFeatures(request))
layer.setSubsetString("continent = 'Oceania' AND pop_est > 1000000")
found["filtered"] = [layer.featureCount(), sorted(own["name"] for own in layer.getFeatures())]
print(json.dumps(found), flush=True)
os._exit(0)
