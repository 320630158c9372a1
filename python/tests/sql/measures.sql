-- Measures, predicates and the geometry that is computed from geometry.
SELECT ST_Area(geometry), ST_Perimeter(geometry), ST_Length(geometry), ST_Centroid(geometry) FROM counties WHERE statefp IN ('06', '15') ORDER BY _id;
SELECT region, sum(ST_Length(geometry)), sum(ST_Length(geometry::geography)) AS metres FROM roads GROUP BY region ORDER BY region;
SELECT ST_Centroid(geometry) FROM roads WHERE _id < 200 ORDER BY _id;
SELECT ST_Area(geometry::geography), ST_Perimeter(geometry::geography) FROM counties WHERE statefp IN ('02', '04') ORDER BY _id -- within 1e-7
;
SELECT ST_Area(geometry::geography, false), ST_Length(ST_ExteriorRing(ST_GeometryN(geometry, 1))::geography, false) FROM counties WHERE statefp = '04' ORDER BY _id -- within 1e-4
;
SELECT ST_Distance(geometry::geography, 'POINT(-0.1276 51.5072)'::geography), ST_DistanceSphere(geometry, ST_Point(-0.1276, 51.5072, 4326)),
  ST_Distance(geometry::geography, 'POINT(-0.1276 51.5072)'::geography, false) AS sphere FROM cities WHERE population > 8000000 ORDER BY _id;
SELECT ST_Distance('POINT(179.5 0)'::geography, 'POINT(-179.5 0)'::geography), ST_Distance('POINT(0 90)'::geography, 'POINT(0 -90)'::geography) AS poles;
SELECT ST_Distance(geometry::geography, 'POINT(-111.761 34.8697)'::geography) FROM counties WHERE statefp = '04' ORDER BY _id -- within 1e-6
;
SELECT ST_Azimuth(ST_Point(0, 0), ST_Point(1, -1)), ST_Azimuth('POINT(0 0)'::geography, 'POINT(10 10)'::geography) AS round, ST_Project('POINT(7 46)'::geography, 100000, radians(45));
SELECT ST_Area(ST_Buffer('POINT(7.44 46.95)'::geography, 1000)), ST_NPoints(ST_Buffer('POINT(7.44 46.95)'::geography, 1000)::geometry) -- within 1e-6
;
SELECT ST_Intersects('POLYGON((170 -10,-170 -10,-170 10,170 10,170 -10))'::geography, 'POINT(180 0)'::geography), ST_Covers('POLYGON((0 0,90 0,90 60,0 60,0 0))'::geography, 'POINT(45 65)'::geography);
SELECT geometry::geography FROM buildings -- fails: geography
;
SELECT ST_Distance(geometry, ST_Point(-111.761, 34.8697, 4326)), geometry <-> ST_Point(-100, 30, 4326) AS operator FROM counties WHERE statefp = '04' ORDER BY _id;
SELECT ST_Distance(a.geometry, b.geometry), ST_MaxDistance(a.geometry, b.geometry), ST_HausdorffDistance(a.geometry, b.geometry) FROM roads a, roads b WHERE a._id < 20 AND b._id BETWEEN 40 AND 60 ORDER BY a._id, b._id;
SELECT ST_ClosestPoint(geometry, ST_Point(-100, 30, 4326)), ST_ShortestLine(geometry, ST_Point(-100, 30, 4326)) FROM counties WHERE statefp = '04' ORDER BY _id;
SELECT ST_Intersects(a.geometry, b.geometry), ST_Touches(a.geometry, b.geometry), ST_Overlaps(a.geometry, b.geometry), ST_Contains(a.geometry, b.geometry),
  ST_Covers(a.geometry, b.geometry), ST_Equals(a.geometry, b.geometry), ST_Disjoint(a.geometry, b.geometry), ST_Relate(a.geometry, b.geometry)
FROM counties a, counties b WHERE a.statefp = '09' AND b.statefp = '09' ORDER BY a._id, b._id;
SELECT ST_Contains(p, g), ST_ContainsProperly(p, g), ST_Covers(p, g), ST_Within(g, p), ST_CoveredBy(g, p), ST_Crosses(g, p), ST_Touches(g, p), ST_Relate(g, p, 'T********'), p ~ g AS holds, g @ p AS held
FROM (SELECT n, t::geometry AS g, ST_MakeEnvelope(0, 0, 4, 4) AS p FROM (VALUES (1, 'POINT(0 2)'), (2, 'POINT(2 2)'), (3, 'LINESTRING(0 0,4 0)'),
  (4, 'LINESTRING(2 2,9 9)'), (5, 'MULTIPOINT(1 1,9 9)'), (6, 'POLYGON((0 0,1 0,1 1,0 0))')) AS v(n, t)) AS cases ORDER BY n;
SELECT ST_IsValid(geometry), count(*) FROM buildings GROUP BY 1 ORDER BY 1;
SELECT _id, ST_IsValidReason(geometry) LIKE '%Self-intersection[%' AS crosses FROM buildings WHERE NOT ST_IsValid(geometry) ORDER BY _id;
SELECT ST_IsValidReason('POLYGON((0 0,2 2,2 0,0 2,0 0))'), ST_IsValidReason(ST_Point(1, 1)) AS fine;
SELECT ST_MakeValid('POLYGON((0 0,2 2,2 0,0 2,0 0))') -- any vertices
;
SELECT ST_IsValid(ST_MakeValid(geometry)), ST_Area(ST_MakeValid(geometry)) FROM buildings WHERE NOT ST_IsValid(geometry) AND ST_NRings(geometry) < 3 ORDER BY _id -- within 1e-6
;
SELECT ST_Buffer(ST_Point(1, 2), 10), ST_Buffer(ST_Point(1, 2), 10, 2) AS coarse, ST_NPoints(ST_Buffer(ST_Point(0, 0), 1)), ST_Buffer(ST_Point(0, 0), 0) AS nothing;
SELECT ST_Buffer('LINESTRING(0 0,10 0,10 10)'::geometry, 2), ST_Buffer(ST_MakeEnvelope(0, 0, 5, 5), 1) AS grown, ST_Buffer(ST_MakeEnvelope(0, 0, 5, 5), -1) AS shrunk -- any vertices
;
SELECT ST_NPoints(ST_Buffer('LINESTRING(0 0,10 0,10 10)'::geometry, 2)), ST_NPoints(ST_Buffer(ST_MakeEnvelope(0, 0, 5, 5), 1)) AS square;
SELECT ST_Buffer('LINESTRING(0 0,10 0,10 10)'::geometry, 2, 'endcap=flat join=mitre'), ST_Buffer('LINESTRING(0 0,10 0,10 10)'::geometry, 2, 'endcap=square join=bevel') AS other -- any vertices
;
SELECT ST_Area(ST_Buffer(geometry, 10)) FROM buildings WHERE _id < 100 AND ST_IsValid(geometry) ORDER BY _id -- within 1e-3
;
SELECT ST_Area(ST_Buffer(geometry, 0.0002)) * 1e8 AS area FROM roads WHERE _id < 400 AND NOT ST_IsClosed(geometry) ORDER BY _id -- within 1e-3
;
SELECT ST_ConvexHull(geometry) FROM counties WHERE statefp = '15' ORDER BY _id;
SELECT ST_ConvexHull('MULTIPOINT(0 0,1 1,2 2)'), ST_ConvexHull('MULTIPOINT(1 1,1 1)') AS point;
SELECT ST_Area(ST_OrientedEnvelope('POLYGON((0 0,4 4,3 5,-1 1,0 0))'));
SELECT ST_PointOnSurface(geometry) FROM counties WHERE statefp = '12' ORDER BY _id;
SELECT ST_Simplify(geometry, 0.0001) FROM roads WHERE _id < 2000 ORDER BY _id;
SELECT ST_Simplify(geometry, 0.05) FROM counties WHERE statefp IN ('04', '15') ORDER BY _id;
SELECT ST_IsValid(ST_SimplifyPreserveTopology(geometry, 0.05)), ST_SimplifyPreserveTopology('LINESTRING(0 0,5 0.01,10 0)', 1) FROM counties WHERE statefp = '04' ORDER BY _id;
SELECT ST_Intersection(a, b), ST_Union(a, b), ST_Difference(a, b), ST_SymDifference(a, b) FROM (SELECT ST_MakeEnvelope(0, 0, 2, 2) AS a, ST_MakeEnvelope(1, 1, 3, 3) AS b) AS two -- any vertices
;
SELECT ST_Intersection(a, ST_MakeEnvelope(2, 0, 4, 2)) AS edge, ST_Intersection(a, ST_MakeEnvelope(2, 2, 4, 4)) AS corner, ST_Intersection(a, ST_MakeEnvelope(5, 5, 6, 6)) AS none,
  ST_Difference(a, a) AS gone FROM (SELECT ST_MakeEnvelope(0, 0, 2, 2) AS a) AS one -- any vertices
;
SELECT ST_Intersection('LINESTRING(-1 1,3 1)'::geometry, ST_MakeEnvelope(0, 0, 2, 2)), ST_Difference('LINESTRING(-1 1,3 1)', ST_MakeEnvelope(0, 0, 2, 2)),
  ST_Intersection('LINESTRING(0 0,2 2)'::geometry, 'LINESTRING(0 2,2 0)'::geometry) AS crossing, ST_Union(ST_Point(0, 0), ST_Point(1, 1)) -- any vertices
;
SELECT ST_Area(ST_Intersection(geometry, ST_MakeEnvelope(-113, 33, -110, 36, 4326))), ST_Area(ST_Difference(geometry, ST_MakeEnvelope(-113, 33, -110, 36, 4326))) AS rest FROM counties WHERE statefp = '04' ORDER BY _id;
SELECT ST_Length(ST_Intersection(geometry, 'SRID=4326;LINESTRING(-115 32,-109 37)')) FROM counties WHERE statefp = '04' ORDER BY _id;
SELECT ST_Area(ST_ClipByBox2D(geometry, ST_MakeEnvelope(-113, 33, -110, 36, 4326))) FROM counties WHERE statefp = '04' ORDER BY _id;
SELECT ST_LineMerge('MULTILINESTRING((0 0,1 1),(1 1,2 0))'), ST_UnaryUnion('MULTIPOLYGON(((0 0,2 0,2 2,0 2,0 0)),((1 1,3 1,3 3,1 3,1 1)))') -- any vertices
;
SELECT ST_LineInterpolatePoint(geometry, 0.3), ST_LineSubstring(geometry, 0.2, 0.7), ST_LineLocatePoint(geometry, ST_Centroid(geometry)), ST_LineInterpolatePoints(geometry, 0.25)
FROM roads WHERE _id < 200 AND GeometryType(geometry) = 'LINESTRING' AND NOT ST_IsClosed(geometry) ORDER BY _id -- within 1e-7
;
SELECT ST_LineInterpolatePoint('LINESTRING(0 0,1 1)'::geometry, 1.5) -- fails: 1
;
SELECT country, ST_Extent(geometry) FROM cities WHERE country IN ('CH', 'FJ') GROUP BY country ORDER BY country;
SELECT ST_Extent(geometry), ST_Collect(geometry), ST_Union(geometry), ST_MakeLine(geometry) FROM cities WHERE country = 'none';
SELECT ST_XMax(ST_Extent(geometry)), ST_AsText(ST_Extent(geometry)::geometry) FROM counties;
SELECT ST_Collect(geometry ORDER BY _id), ST_MakeLine(geometry ORDER BY population DESC, _id), ST_Centroid(ST_Collect(geometry)) FROM cities WHERE country = 'LI';
SELECT country, ST_Area(ST_ConvexHull(ST_Collect(geometry))), ST_NumGeometries(ST_Collect(geometry)) FROM cities GROUP BY country ORDER BY country;
SELECT statefp, ST_Area(ST_Union(geometry)), ST_NumGeometries(ST_Union(geometry)), ST_SRID(ST_Union(geometry)) FROM counties WHERE statefp IN ('04', '08', '15') GROUP BY 1 ORDER BY 1;
SELECT ST_Union(geometry) FROM counties WHERE statefp = '10' -- any vertices
;
SELECT ST_NumGeometries(ST_Union(geometry)), ST_Collect(ST_Point(0, 0), ST_Point(1, 1)) FROM cities WHERE country = 'DE';
SELECT ST_AsEWKT(ST_TileEnvelope(2, 1, 1), 3), ST_TileEnvelope(12, 2132, 1441, margin => 0.1);
SELECT ST_AsMVTGeom(ST_Transform(geometry, 3857), ST_TileEnvelope(8, 134, 90)) FROM cities WHERE country = 'LI' ORDER BY _id;
SELECT ST_AsMVTGeom('LINESTRING(-50 50,150 50)'::geometry, ST_MakeEnvelope(0, 0, 100, 100), 100, 10), ST_AsMVTGeom(ST_MakeEnvelope(10, 10, 200, 20), ST_MakeEnvelope(0, 0, 100, 100), 100, 0) AS area -- any vertices
;
SELECT ST_AsMVT(tile, 'cities') FROM (SELECT name, ST_AsMVTGeom(ST_Transform(geometry, 3857), ST_TileEnvelope(0, 0, 0)) AS geom FROM cities WHERE _id = 2661552) AS tile;
SELECT length(ST_AsMVT(tile)) FROM (SELECT geometry FROM cities WHERE false) AS tile;
SELECT name, ST_DistanceSphere(geometry, ST_Point(9.5, 47.1)) FROM cities WHERE country = 'LI';
