-- Making geometry, printing it, and taking it apart.
SELECT ST_Point(1, 2), ST_MakePoint(1, 2, 3), ST_AsEWKT(ST_SetSRID(ST_MakePoint(1.5, -2), 4326)), ST_SRID(ST_Point(1, 2, 3857));
SELECT ST_AsEWKT(ST_MakePoint(1, 2, 3, 4)), ST_AsText(ST_MakePointM(1, 2, 3)), ST_AsText(ST_PointZ(1, 2, 3)) AS z;
SELECT ST_MakePoint(NULL, 1), ST_X(NULL::geometry), ST_AsText(NULL::geometry), ST_Intersects(NULL::geometry, ST_Point(0, 0));
SELECT ST_AsEWKT(ST_MakeEnvelope(1, 2, 3, 4, 4326)), ST_MakeBox2D(ST_Point(0, 1), ST_Point(2, 3));
SELECT ST_MakeLine(ST_Point(0, 0), ST_Point(1, 1)), ST_MakeLine(ARRAY[ST_Point(0, 0), ST_Point(1, 1), ST_Point(2, 0)]) AS three;
SELECT ST_MakePolygon('LINESTRING(0 0,4 0,4 4,0 0)'), ST_AsEWKT(ST_Polygon('LINESTRING(0 0,4 0,4 4,0 0)'::geometry, 4326));
SELECT ST_MakePolygon('LINESTRING(0 0,4 0,4 4,1 1)') -- fails: closed
;
SELECT 'POINT(1 2)'::geometry, 'SRID=4326;LINESTRING(0 0,1 1)'::geometry AS line, '0101000000000000000000F03F0000000000000040'::geometry AS hex;
SELECT 'SRID=4326;POINT(1 2)'::geometry::text, 'POINT(1 2)'::geography::text AS geography, ST_Point(1, 2)::bytea AS bytes;
SELECT 'POINT(1)'::geometry -- fails: WKT
;
SELECT ST_AsText(g), ST_AsEWKT(g), ST_GeometryType(g), GeometryType(g), ST_Dimension(g), ST_NPoints(g), ST_NumGeometries(g), ST_IsEmpty(g), ST_IsCollection(g)
FROM (SELECT n, t::geometry AS g FROM (VALUES (1, 'POINT EMPTY'), (2, 'LINESTRING EMPTY'), (3, 'POLYGON EMPTY'), (4, 'MULTIPOINT(1 2,3 4)'),
  (5, 'MULTILINESTRING((0 0,1 1),(2 2,3 3))'), (6, 'MULTIPOLYGON(((0 0,1 0,1 1,0 0)))'), (7, 'GEOMETRYCOLLECTION(POINT(1 2),LINESTRING(0 0,1 1))'),
  (8, 'GEOMETRYCOLLECTION EMPTY'), (9, 'SRID=3857;POINT Z (1 2 3)'), (10, 'LINESTRING M (0 0 1,1 1 2)'), (11, NULL)) AS v(n, t)) AS all_kinds ORDER BY n;
SELECT ST_Area(g), ST_Length(g), ST_Centroid(g), ST_Envelope(g), ST_Buffer(g, 1), ST_ConvexHull(g), ST_XMin(g), ST_IsValid(g), ST_Distance(g, ST_Point(0, 0)),
  ST_Intersects(g, ST_Point(0, 0)), ST_Disjoint(g, ST_Point(0, 0)), ST_DWithin(g, ST_Point(0, 0), 9), ST_Equals(g, g), g && g AS meets
FROM (SELECT n, t::geometry AS g FROM (VALUES (1, 'POINT EMPTY'), (2, 'LINESTRING EMPTY'), (3, 'POLYGON EMPTY')) AS v(n, t)) AS empty ORDER BY n;
SELECT ST_X('POINT EMPTY'), ST_AsGeoJSON('POINT EMPTY'::geometry), ST_AsBinary('POINT EMPTY'::geometry), ST_Union('POINT EMPTY'::geometry, ST_Point(1, 2));
SELECT ST_X('LINESTRING(0 0,1 1)') -- fails: point
;
SELECT ST_AsText(geometry), ST_AsText(geometry, 2) AS short, ST_AsEWKT(geometry), ST_AsBinary(geometry), ST_AsEWKB(geometry), ST_AsHEXEWKB(geometry) FROM cities WHERE country = 'LI' ORDER BY _id;
SELECT ST_AsText(geometry), ST_AsGeoJSON(geometry), ST_AsGeoJSON(geometry, 3, 1) AS boxed FROM roads WHERE _id < 200 ORDER BY _id;
SELECT ST_AsText(geometry), ST_AsGeoJSON(geometry, 2), ST_AsBinary(geometry, 'XDR') FROM buildings WHERE _id < 30 ORDER BY _id;
SELECT ST_AsText(ST_Point(1e-10, 1e21)), ST_AsText(ST_Point(0.1 + 0.2::float8, 1.0 / 3)) AS thirds;
SELECT ST_AsGeoJSON(c.*)::json AS feature FROM (SELECT name, population, geometry FROM cities WHERE country = 'LI') AS c ORDER BY name;
SELECT json_build_object('type', 'FeatureCollection', 'features', json_agg(ST_AsGeoJSON(geometry)::json ORDER BY _id)) FROM cities WHERE country = 'LI';
SELECT ST_AsEWKT(ST_GeomFromGeoJSON('{"type":"Polygon","coordinates":[[[0,0],[1,0],[1,1],[0,0]]]}')), ST_SRID(ST_GeomFromText('POINT(1 2)', 27700));
SELECT count(*) FROM counties WHERE statefp = '06' AND ST_OrderingEquals(geometry, ST_GeomFromEWKB(ST_AsEWKB(geometry)));
SELECT ST_SRID(ST_GeomFromWKB(ST_AsBinary(geometry))), ST_SRID(ST_GeomFromWKB(ST_AsBinary(geometry), 4326)) AS given FROM cities WHERE _id = 2661552;
SELECT ST_PointFromText('POINT(1 2)'), ST_PointFromText('LINESTRING(0 0,1 1)') AS other, ST_GeomFromEWKT('SRID=4326;POINT(1 2)'), ST_GeogFromText('POINT(1 2)');
SELECT ST_GeoHash(geometry), ST_GeoHash(geometry, 5) AS five, ST_PointFromGeoHash(ST_GeoHash(geometry, 7)), ST_GeomFromGeoHash(ST_GeoHash(geometry, 4)) FROM cities WHERE country = 'LI' ORDER BY _id;
SELECT ST_GeoHash(geometry, 2) AS cell, count(*) FROM cities WHERE country = 'IT' GROUP BY 1 ORDER BY 1;
SELECT ST_X(geometry), ST_Y(geometry), ST_Z(geometry), ST_M(geometry), ST_SRID(geometry), ST_NDims(geometry) FROM cities WHERE country = 'LI' ORDER BY _id;
SELECT ST_XMin(geometry), ST_YMin(geometry), ST_XMax(geometry), ST_YMax(geometry), ST_Envelope(geometry), Box2D(geometry) FROM counties WHERE statefp = '04' ORDER BY _id;
SELECT ST_NPoints(geometry), ST_NRings(geometry), ST_NumGeometries(geometry), ST_NumInteriorRings(geometry), ST_GeometryType(geometry) FROM countries ORDER BY _id;
SELECT ST_StartPoint(geometry), ST_EndPoint(geometry), ST_PointN(geometry, 2), ST_PointN(geometry, -1) AS last, ST_PointN(geometry, 99) AS beyond, ST_NumPoints(geometry) FROM roads WHERE _id < 200 ORDER BY _id;
SELECT ST_IsClosed(geometry), ST_IsRing(geometry), ST_IsSimple(geometry), count(*) FROM roads WHERE GeometryType(geometry) = 'LINESTRING' GROUP BY 1, 2, 3 ORDER BY 1, 2, 3;
SELECT ST_ExteriorRing(ST_GeometryN(geometry, 1)), ST_InteriorRingN(ST_GeometryN(geometry, 1), 1), ST_GeometryN(geometry, 0) FROM countries WHERE name IN ('South Africa', 'Italy') ORDER BY name;
SELECT ST_Boundary(geometry), ST_Points(geometry) FROM buildings WHERE _id < 20 ORDER BY _id;
SELECT ST_Boundary('LINESTRING(0 0,1 1,2 0)'::geometry), ST_Boundary('POINT(1 1)'::geometry) AS point;
SELECT name, (ST_Dump(geometry)).geom FROM countries WHERE name = 'Malta';
SELECT count(*) FROM (SELECT (ST_DumpPoints(geometry)).geom FROM counties WHERE statefp = '10') AS vertices;
SELECT ST_IsPolygonCW(geometry), ST_IsPolygonCCW(ST_ForcePolygonCCW(geometry)), ST_Reverse(geometry), ST_ForceRHR(geometry) FROM buildings WHERE _id < 20 ORDER BY _id;
SELECT ST_Translate(geometry, 1, -2), ST_Scale(geometry, 2, 3), ST_Rotate(geometry, pi() / 3), ST_Affine(geometry, 1, 2, 3, 4, 5, 6), ST_FlipCoordinates(geometry) FROM roads WHERE _id < 40 ORDER BY _id;
SELECT ST_Force2D('POINT Z (1 2 3)'), ST_Force3D('POINT(1 2)'::geometry), ST_Multi('POINT(1 2)'), ST_ShiftLongitude('POINT(-170 5)'), ST_AddPoint('LINESTRING(0 0,1 1)', 'POINT(2 2)');
SELECT ST_CollectionExtract('GEOMETRYCOLLECTION(POINT(1 2),LINESTRING(0 0,1 1),POINT(3 4))', 1), ST_RemoveRepeatedPoints('LINESTRING(0 0,0 0,1 1,1 1,2 2)');
SELECT ST_Segmentize('LINESTRING(0 0,10 0)'::geometry, 3), ST_Normalize('POLYGON((1 1,0 0,1 0,1 1))'), ST_Expand(ST_Point(1, 1), 2);
SELECT ST_SnapToGrid(geometry, 0.001), ST_SnapToGrid(geometry, 1) AS gone FROM roads WHERE _id < 200 ORDER BY _id;
SELECT ST_AsText(ST_SnapToGrid(geometry, 5)) AS cell, count(*) FROM cities WHERE country = 'BR' GROUP BY 1 ORDER BY 1;
SELECT ST_SnapToGrid(geometry, 2) AS cell, count(*) FROM cities WHERE country = 'CH' GROUP BY 1 ORDER BY 2;
SELECT ST_Transform(geometry, 3857), ST_SRID(ST_Transform(geometry, 3857)), ST_Transform(geometry, 32632) AS utm FROM cities WHERE country = 'LI' ORDER BY _id;
SELECT ST_Transform(geometry, 4326) FROM buildings WHERE _id < 20 ORDER BY _id;
SELECT ST_Transform(ST_Point(1, 2), 3857) -- fails: SRID
;
SELECT ST_Transform(ST_Point(1, 2, 4326), 999999) -- fails: 999999
;
SELECT ST_Distance(ST_Point(0, 0, 4326), ST_Point(1, 1, 3857)) -- fails: mixed SRID
;
SELECT count(*) FROM cities WHERE ST_Intersects(geometry, ST_MakeEnvelope(5, 45, 10, 48)) -- fails: mixed SRID
;
SELECT ST_Union(geometry, ST_Point(0, 0, 4326)) FROM buildings -- fails: mixed SRID
;
SELECT ST_SRID(g) FROM (SELECT geometry AS g FROM cities WHERE _id = 2661552 UNION ALL SELECT geometry FROM buildings WHERE _id = 1) AS mixed ORDER BY 1;
SELECT ST_Point(1, 2) = ST_Point(1, 2) AS same, ST_Point(1, 2) = ST_Point(1, 2, 4326) AS other, coalesce(NULL::geometry, ST_Point(1, 2));
SELECT CASE WHEN population > 3000 THEN geometry ELSE ST_Translate(geometry, 1, 1) END AS moved FROM cities WHERE country = 'LI' ORDER BY _id;
SELECT count(DISTINCT geometry) FROM cities WHERE country = 'DE';
