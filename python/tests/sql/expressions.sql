-- Numbers, text, times and nulls.
SELECT 7 / 2, -7 / 2 AS down, 7 % 3 AS rest, -7 % 3 AS negative, 7 / 2.0 AS exact, 7::float8 / 2 AS float;
SELECT population / 1000 AS thousands, population % 1000 AS rest FROM cities WHERE population > 9000000 ORDER BY _id;
SELECT 1 / 0 -- fails: division by zero
;
SELECT population / (population - population) FROM cities -- fails: division by zero
;
SELECT 1.5::float8 / 0 -- fails: division by zero
;
SELECT 9223372036854775807 + population FROM cities WHERE population > 0 -- fails: out of range
;
SELECT 2.5::int, 3.5::int AS b, (-2.5)::int AS c, 2.5::float8::int AS d, 3.5::float8::int AS e, '42'::int AS f;
SELECT 'forty'::int -- fails: forty
;
SELECT round(2.567::numeric, 2), round(2.5::float8) AS even, floor(-1.5), ceil(1.2), abs(-3), sqrt(2::float8), mod(7, 3);
SELECT round(avg(population)), round(avg(population)::numeric, 1) AS tenths FROM cities WHERE country = 'CH';
SELECT round((aland / 1e6)::numeric, 2) AS km2 FROM counties WHERE statefp = '04' ORDER BY _id;
SELECT power(2::float8, 10), 2 ^ 3 AS cube, exp(1::float8), ln(10::float8), log(100::float8), pi(), degrees(pi()), radians(90);
SELECT greatest(1, 5, NULL), least(2, NULL, 9), coalesce(NULL, 3), nullif(4, 4), sign(-2.5::float8), trunc(2.7::float8);
SELECT NULL::int + 1 AS a, NULL = NULL AS b, NULL IS NULL AS c, true OR NULL AS d, false AND NULL AS e, NOT NULL::bool AS f;
SELECT 1 IN (1, NULL) AS a, 2 IN (1, NULL) AS b, 2 NOT IN (1, NULL) AS c, NULL::int IS DISTINCT FROM 1 AS d;
SELECT 'a' || 'b' AS a, 'a' || NULL AS b, 'n' || 1 AS c, concat('a', NULL, 2), concat_ws('-', 'a', NULL, 'c');
SELECT upper(name), lower(name), length(name), left(name, 3), right(name, 2), reverse(name) FROM cities WHERE _id IN (2657896, 2661552, 3448439) ORDER BY _id;
SELECT substring('Meander' FROM 2 FOR 3), substr('Meander', 4), position('and' IN 'Meander'), strpos('Meander', 'x');
SELECT trim('  a '), ltrim('  a'), replace('a-b-c', '-', '+'), split_part('a/b/c', '/', 2), lpad('7', 3, '0'), initcap('new york');
SELECT regexp_replace('a1b22', '[0-9]+', '#', 'g'), 'abc' ~ '^a' AS a, 'ABC' ~* 'b' AS b, 'abc' !~ 'z' AS c;
SELECT 'it''s' AS quote, 'a\b' AS backslash, E'a\tb' AS tab, $$a'b$$ AS dollars, 'é😀' AS wide;
SELECT 1.5::float8::text, 100::float8::text AS b, true::text AS c, 12::text AS d, 1e20::float8::text AS e, 'abcdef'::varchar(3) AS f;
SELECT 'true'::bool, 'f'::boolean AS b, '1.5'::float8 AS c, 'NaN'::float8 AS d, '\x01ff'::bytea AS e;
SELECT CASE WHEN population > 1000000 THEN 'large' WHEN population > 0 THEN 'small' END AS size, count(*) FROM cities GROUP BY 1 ORDER BY 1;
SELECT CASE WHEN awater = 0 THEN NULL ELSE aland / awater END AS ratio FROM counties WHERE statefp = '08' ORDER BY _id;
SELECT DATE '2024-02-29', TIMESTAMP '2024-02-29 13:14:15.5', '2024-02-29 13:14:15+02'::timestamptz, TIME '13:14:15';
SELECT DATE '2024-03-01' - DATE '2024-02-01' AS days, DATE '2024-02-28' + 2 AS later;
SELECT TIMESTAMP '2024-01-31 10:00' + INTERVAL '1 month' AS a, TIMESTAMP '2024-01-02 10:30' - TIMESTAMP '2024-01-01' AS b;
SELECT date_trunc('month', TIMESTAMP '2024-02-29 13:14:15'), date_trunc('hour', '2024-02-29 13:14:15+00'::timestamptz) AS hour;
SELECT extract(year FROM DATE '2024-02-29'), extract(dow FROM DATE '2024-02-29') AS dow, extract(epoch FROM TIMESTAMP '2024-02-29 00:00:01') AS epoch;
SELECT extract(epoch FROM TIMESTAMP '2024-01-01 01:00' - TIMESTAMP '2024-01-01') AS seconds, date_part('hour', TIMESTAMP '2024-02-29 13:14:15');
SELECT to_char(TIMESTAMP '2024-02-09 03:04:05', 'YYYY-MM-DD HH24:MI:SS'), TIMESTAMP '2024-02-09 03:04:05'::text AS text;
SELECT '2024-02-29 3:04'::timestamp, '2024-02-29T13:14+02'::timestamp AS b, '2024-02-29 13:14 -05:30'::timestamptz AS c, '2024-02-29'::timestamptz AS d, '2024-02-29 13:14:15 UTC'::timestamptz AS e;
SELECT round(2.5), round(2500 / 1000.0) AS b, round(-0.5::numeric) AS c, ceiling(1.5), length('\x0102'::bytea), octet_length('é'), length('é') AS d;
SELECT sum(population), sum(population::float8) AS b, max(population::text), max(population) AS d FROM cities WHERE country = 'LI';
SELECT now() > TIMESTAMP '2020-01-01' AS a, current_date > DATE '2020-01-01' AS b;
SELECT ARRAY[1, 2, 3], (ARRAY[1, 2, 3])[2] AS second, array_length(ARRAY[1, 2], 1), 2 = ANY(ARRAY[1, 2]) AS found;
SELECT '{"a": {"b": [1, "x"]}}'::json -> 'a' -> 'b' ->> 1 AS member, json_build_object('a', 1, 'b', 'x', 'c', NULL);
SELECT '{broken'::json -- fails: JSON
;
SELECT n, n * n AS square FROM generate_series(1, 10, 3) AS n ORDER BY n;
SELECT * FROM (VALUES (1, 'a'), (2, NULL)) AS v(n, s) ORDER BY s;
SELECT * FROM (VALUES (1, 'a'), (2, NULL)) AS v(n, s) ORDER BY s DESC;
SELECT unnest(ARRAY[3, 1, 2]) AS n ORDER BY n;
SELECT 1 AS "Mixed Case", 2 AS Folded, 3 AS same, 4 AS same;
SELECT no_such_function(1) -- fails: no_such_function
;
SELECT ST_NoSuchFunction(geometry) FROM cities -- fails: st_nosuchfunction
;
SELECT nothing FROM cities -- fails: nothing
;
SELECT * FROM nowhere -- fails: nowhere
;
SELEC 1 -- fails: syntax error
;
SELECT timestamptz '2026-07-01 12:00+00' AT TIME ZONE 'Europe/Zurich' AS shown, timestamp '2026-01-01 12:00' AT TIME ZONE 'America/New_York' AS moment, timestamptz '2026-07-01 12:00+02' AT TIME ZONE 'utc' AS utc;
SELECT date(timestamp '2026-07-01 23:59'), timestamp '2026-01-31' + 3 * interval '1 day' AS a, timestamp '2026-01-01' + interval '1 month 1 day' * 1.5 AS b, timestamp '2026-01-01' + interval '1 hour' / 8 AS c;
SELECT day FROM generate_series(timestamp '2026-02-27', timestamp '2026-03-02', interval '1 day') AS day;
SELECT day FROM generate_series(date '2026-02-27', date '2026-03-02', '36 hours') AS day;
SELECT ST_Point(1, 2, 4326)::json, ST_Point(1, 2)::json AS bare;
