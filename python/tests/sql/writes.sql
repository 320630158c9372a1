-- Each statement here depends on those before it.
CREATE TABLE shops (id serial PRIMARY KEY, name varchar(20) NOT NULL, visits int DEFAULT 0, rating real, price numeric(6, 2), opened date, seen timestamptz, local timestamp,
  open boolean DEFAULT true, tags jsonb, geom geometry(Point, 4326));
SELECT * FROM shops;
CREATE TABLE shops (id int) -- fails: already exists
;
CREATE TABLE IF NOT EXISTS shops (id int);
INSERT INTO shops (name, rating, price, opened, seen, local, tags, geom) VALUES
  ('Bakery', 4.5, 2.499, '2020-02-29', '2024-01-01 12:00+02', '2024-01-01 12:00:00.25', '{"a": [1, 2]}', 'SRID=4326;POINT(7.44 46.95)'),
  ('Books', NULL, 10, DATE '1999-12-31', NULL, NULL, NULL, ST_Point(8.54, 47.37, 4326)),
  ('Nowhere', 3, NULL, NULL, NULL, NULL, '"text"', NULL);
SELECT * FROM shops ORDER BY id;
INSERT INTO shops (name, visits, geom) VALUES ('Cafe', DEFAULT, 'POINT(6.14 46.2)') RETURNING id, visits, ST_AsEWKT(geom);
INSERT INTO shops (id, name, geom) VALUES (50, 'Empty', 'POINT EMPTY');
INSERT INTO shops (id, name) VALUES (1, 'Twice') -- fails: duplicate key
;
INSERT INTO shops (id, name) VALUES (60, 'New'), (1, 'Twice') -- fails: duplicate key
;
INSERT INTO shops (id, name) VALUES (61, 'One'), (61, 'Two') -- fails: duplicate key
;
INSERT INTO shops (id, name) VALUES (62, 'Fine'), (63, NULL) -- fails: cannot be null
;
INSERT INTO shops (id, name) VALUES (64, 'A name that is much too long') -- fails: 20 characters
;
INSERT INTO shops (id, name, visits) VALUES (65, 'Busy', 3000000000) -- fails: 3000000000
;
INSERT INTO shops (id, name, visits) VALUES (66, 'Wrong', true) -- fails: visits
;
INSERT INTO shops (id, name, geom) VALUES (67, 'Line', 'SRID=4326;LINESTRING(0 0,1 1)') -- fails: LineString
;
INSERT INTO shops (id, name, geom) VALUES (68, 'Far', 'SRID=3857;POINT(0 0)') -- fails: SRID
;
INSERT INTO shops (id, name, tags) VALUES (69, 'Broken', '{') -- fails: JSON
;
INSERT INTO shops (id, colour) VALUES (70, 'red') -- fails: colour
;
INSERT INTO shops (id, name) VALUES (71) -- fails: values
;
SELECT id, name, visits, open FROM shops ORDER BY id;
SELECT id FROM shops WHERE geom IS NULL;
SELECT id FROM shops WHERE ST_IsEmpty(geom);
SELECT id FROM shops WHERE NOT ST_Intersects(geom, ST_MakeEnvelope(7, 46, 8, 47, 4326)) ORDER BY id;
SELECT id FROM shops WHERE ST_Disjoint(geom, ST_MakeEnvelope(7, 46, 8, 47, 4326)) ORDER BY id;
SELECT id FROM shops WHERE id <> 50 ORDER BY geom <-> ST_Point(8, 47, 4326) LIMIT 9;
SELECT id FROM shops WHERE opened < '2020-01-01' OR seen = '2024-01-01 10:00Z' ORDER BY id;
SELECT id FROM shops WHERE local > '2024-01-01 12:00' AND rating = 4.5 AND price = 2.50 AND open AND tags -> 'a' ->> 0 = '1';
INSERT INTO shops (id, name) VALUES (1, 'Twice'), (80, 'Once'), (80, 'Again') ON CONFLICT DO NOTHING RETURNING name;
INSERT INTO shops (id, name, visits) VALUES (1, 'Bread', 5), (81, 'Milk', 7) ON CONFLICT (id) DO UPDATE SET name = excluded.name, visits = shops.visits + excluded.visits;
INSERT INTO shops AS s (id, name, visits) VALUES (1, 'Less', 1), (2, 'More', 1) ON CONFLICT (id) DO UPDATE SET name = excluded.name WHERE excluded.visits > s.visits RETURNING id, name;
INSERT INTO shops (id, name) VALUES (1, 'a'), (1, 'b') ON CONFLICT (id) DO UPDATE SET name = excluded.name -- fails: more than once
;
INSERT INTO shops (id, name) VALUES (1, 'a') ON CONFLICT (name) DO NOTHING -- fails: primary key
;
SELECT * FROM shops ORDER BY id;
UPDATE shops SET visits = visits + 1;
UPDATE shops SET visits = visits / 2, rating = NULL WHERE id = 1 RETURNING visits, rating, name;
UPDATE shops SET (name, open) = ('Shut', false), visits = DEFAULT WHERE name = 'Milk';
UPDATE shops SET geom = ST_Translate(geom, 100, -60) WHERE geom && ST_MakeEnvelope(8, 47, 9, 48, 4326);
UPDATE shops SET visits = 9 WHERE false;
UPDATE shops SET visits = 10 / (id - 2) -- fails: division by zero
;
UPDATE shops SET name = NULL WHERE id > 2 -- fails: cannot be null
;
UPDATE shops s SET name = left(k.name, 20) FROM countries k WHERE ST_Contains(k.geometry, s.geom);
UPDATE shops SET visits = (SELECT count(*) FROM cities c WHERE ST_DWithin(c.geometry, shops.geom, 0.1)) WHERE id < 5;
SELECT * FROM shops ORDER BY id;
SELECT id FROM shops WHERE geom && ST_MakeEnvelope(100, -20, 120, 0, 4326);
DELETE FROM shops WHERE false;
DELETE FROM shops WHERE 1 = 0 AND id = 1;
DELETE FROM shops WHERE NULL;
DELETE FROM shops WHERE id IN (SELECT _id FROM cities WHERE country = 'none');
DELETE FROM shops WHERE EXISTS (SELECT 1 FROM cities WHERE population < 0);
DELETE FROM shops WHERE id = (SELECT max(id) FROM shops) RETURNING *;
DELETE FROM shops s USING countries k WHERE ST_Contains(k.geometry, s.geom) AND k.name = 'Switzerland' AND s.id = 1;
DELETE FROM shops WHERE NOT EXISTS (SELECT 1 FROM countries k WHERE ST_Intersects(k.geometry, shops.geom)) AND id > 3;
SELECT id FROM shops ORDER BY id;
ALTER TABLE shops ADD COLUMN owner text;
ALTER TABLE shops RENAME COLUMN visits TO guests;
ALTER TABLE shops DROP COLUMN tags;
UPDATE shops SET owner = name || '!';
SELECT * FROM shops ORDER BY id;
DELETE FROM shops;
SELECT count(*) FROM shops;
DROP TABLE shops;
DROP TABLE shops -- fails: shops
;
DROP TABLE IF EXISTS shops;

CREATE TABLE swiss AS SELECT name, population, population / 1000.0::float8 AS thousands, geometry AS geom FROM cities WHERE country = 'CH';
SELECT count(*), sum(population), sum(thousands), min(ST_SRID(geom)), ST_Extent(geom) FROM swiss;
CREATE INDEX ON swiss USING gist (geom);
CREATE INDEX by_population ON swiss (population);
CREATE INDEX by_population ON swiss (name) -- fails: already exists
;
SELECT * FROM swiss WHERE population > 100000 ORDER BY population;
DROP INDEX by_population;
INSERT INTO swiss SELECT * FROM swiss;
INSERT INTO swiss (name, geom) SELECT name, geometry FROM cities WHERE country = 'IT';
WITH small AS (SELECT name FROM swiss WHERE population < 1000) DELETE FROM swiss WHERE name IN (SELECT name FROM small);
UPDATE swiss SET population = coalesce(population, 0) + 1, geom = ST_Translate(geom, 1, 1);
SELECT count(*), sum(population), count(thousands), ST_Extent(geom) FROM swiss;
TRUNCATE swiss;
SELECT count(*) FROM swiss;
CREATE TABLE nothing AS SELECT name, geometry FROM cities WHERE false;
SELECT * FROM nothing;

CREATE TABLE sales (country text, year int, amount float8, PRIMARY KEY (country, year));
INSERT INTO sales VALUES ('CH', 2023, 1.5), ('CH', 2024, 2), ('LI', 2024, NULL);
INSERT INTO sales VALUES ('CH', 2024, 4), ('AT', 2024, 8) ON CONFLICT (country, year) DO UPDATE SET amount = excluded.amount;
INSERT INTO sales VALUES ('CH', 2023) -- fails: duplicate key
;
SELECT k.name, sum(amount) FROM sales s JOIN countries k ON k.iso_a2 = s.country GROUP BY 1 ORDER BY 1;
CREATE TABLE codes (code text PRIMARY KEY, n int);
INSERT INTO codes VALUES ('7', 1), ('07', 2), ('', 3), ('x''); DROP TABLE codes; --', 4);
UPDATE codes SET n = n * 10 WHERE code = '7';
SELECT * FROM codes ORDER BY code;

CREATE TABLE routes (id bigint PRIMARY KEY, path geometry, start geometry(Point, 4326), area geography);
INSERT INTO routes VALUES (1, 'SRID=3857;LINESTRING(0 0,100 100)', 'SRID=4326;POINT(1 2)', 'POLYGON((0 0,1 0,1 1,0 0))'), (2, NULL, NULL, NULL);
SELECT id, ST_AsEWKT(path), ST_AsEWKT(start) AS start, ST_Area(area) FROM routes ORDER BY id;
SELECT id FROM routes WHERE ST_Intersects(path, ST_MakeEnvelope(10, 10, 20, 20, 3857)) AND ST_DWithin(start, ST_Point(1, 2, 4326), 1);
CREATE TABLE stops (name text, place geography(Point));
INSERT INTO stops SELECT name, geometry FROM cities WHERE country = 'FJ';
SELECT name FROM stops WHERE ST_DWithin(place, 'POINT(180 -17)', 200000) ORDER BY place <-> 'POINT(180 -17)';

INSERT INTO counties (_id, name, geometry) VALUES ('99999', 'New', ST_MakeEnvelope(0, 0, 1, 1, 4326));
UPDATE counties SET aland = 1 WHERE ST_Contains(geometry, ST_Point(0.5, 0.5, 4326));
DELETE FROM counties WHERE aland < 2 RETURNING *;
DROP TABLE swiss, nothing, sales, codes, routes, stops;
CREATE INDEX cities_on_the_globe ON cities USING gist ((geometry::geography));
ANALYZE cities;
CREATE EXTENSION IF NOT EXISTS postgis;
