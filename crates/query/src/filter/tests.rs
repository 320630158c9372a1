use meander_feature::FieldType;

use super::*;

fn outcome(text: &str) -> Result<Option<bool>, QueryError> {
    let properties = [
        ("name", Value::Text("Saint-Étienne's 100%".into())),
        ("population", Value::Integer(171_924)),
        ("large", Value::Integer((1 << 53) + 1)),
        ("height", Value::Float(-2.5)),
        ("capital", Value::Boolean(false)),
        ("founded", Value::Date("1258-03-01".into())),
        ("seen", Value::Timestamp("2024-02-29T23:30:00.25-01:00".into())),
        ("opens", Value::Time("08:30:00".into())),
        ("addr:post code", Value::Text("2020-01-05".into())),
        ("nothing", Value::Null),
        ("folder", Value::Text(r"C:\temp\".into())),
        ("share", Value::Text(r"\\host\new".into())),
        ("lines", Value::Text("one\ttwo\n".into())),
        ("greek", Value::Text("ΘΕΣΣΑΛΟΝΙΚΗΣ".into())),
        ("street", Value::Text("Großstraße".into())),
        ("tags", Value::Json(r#"{"kind":"cafe","a.b":{"c":2},"stops":[{"at":"2024-01-05"}],"no":null}"#.into())),
    ];
    let field = |name: &str, field_type| Field { name: name.into(), field_type };
    let mut fields: Vec<Field> = properties.iter().map(|(name, value)| field(name, value.field_type())).collect();
    fields.push(field("absent", FieldType::Integer));
    let mut bytes = Vec::new();
    let properties: Vec<_> = (0..).zip(properties.map(|(_, value)| value)).collect();
    Record::encode(
        &mut bytes,
        &Id::Integer(7),
        &meander_geometry::wkt::parse("LINESTRING(179 1, 179.5 2)").unwrap().bytes,
        &properties,
    );
    let scope = Scope { fields: &fields, crs: &Crs::wgs84(), in_degrees: false };
    Ok(Filter::parse(text, scope)?.condition.truth(&Record::read(&bytes).unwrap()).unwrap())
}

#[test]
fn true_conditions_are_true_and_their_negations_false() {
    for text in [
        "TRUE",
        "population = 171924 and population = 1.71924e+5 AND population = '171924'",
        "100 < population AND 171924 <= population AND 5 <> population AND population > height",
        "large > 9007199254740992.0 AND large = 9007199254740993",
        "height BETWEEN -2.5 AND 0 AND height NOT BETWEEN -2 AND 0",
        "population IN (3, 171924.0, 1) AND name NOT IN ('a', 'b')",
        "name = 'Saint-Étienne''s 100%' AND name = 'Saint-Étienne\\'s 100%'",
        "name LIKE 'S%-_tienne%\\%' AND name NOT LIKE 's%' AND name NOT LIKE '%\\_' AND name LIKE '%n%n%0_'",
        "name ILIKE '%éTIENNE%' AND CASEI(name) LIKE casei('SAINT%')",
        "NOT capital AND capital = false",
        "founded = DATE('1258-03-01') AND founded < '1300-01-01' AND founded LIKE '1258-%'",
        "seen > DATE('2024-03-01') AND seen = TIMESTAMP('2024-03-01T00:30:00.250Z') AND seen < '2024-03-01 00:31'",
        "opens < TIME('09:00:00') AND opens = '08:30'",
        "\"addr:post code\" > DATE('2020-01-04')",
        "nothing IS NULL AND absent IS NULL AND name IS NOT NULL",
        "id = 7 AND id = '7' AND id IN ('x', 7) AND id <> '07'",
        r"folder = 'C:\\temp\\' AND folder IN ('x', 'C:\\temp\\') AND NOT folder <> 'C:\\temp\\'",
        r"folder LIKE '%\\' AND folder LIKE 'C:\\t%' AND share = '\\host\new' AND share = '\\\\host\\new'",
        r"lines = 'one\ttwo\n' AND lines LIKE '%\t%' AND 'one\ttwo\n' = lines AND lines <> 'one\\ttwo\\n'",
        "greek ILIKE 'ΘΕΣ%' AND CASEI(greek) = CASEI('θεσσαλονικης') AND CASEI(greek) = 'θεσσαλονικης'",
        "CASEI(street) = CASEI('GROSSSTRASSE') AND street ILIKE 'GRO_STRAßE' AND CASEI(street) LIKE '%straße'",
        "CASEI('ı') <> CASEI('I')",
        "tags.kind = 'cafe' AND tags.a.b.c > 1.5 AND tags.stops.0.at < DATE('2024-02-01') AND tags.kind ILIKE 'C%'",
        "tags.no IS NULL AND tags.other IS NULL AND tags.stops.1 IS NULL AND \"tags.stops\" IS NOT NULL",
        "S_INTERSECTS(geometry, BBOX(170, 0, -170, 5)) AND s_disjoint(geom, BBOX(-170, 0, 170, 5)) AND geometry IS NOT NULL",
        "S_WITHIN(geometry, BBOX(170, 0, -170, 5)) AND S_CONTAINS(POLYGON((178 0, 180 0, 180 3, 178 3, 178 0)), geometry)",
        "S_TOUCHES(geometry, POINT(179 1)) AND S_CROSSES(geometry, BBOX(170, 1.5, 180, 1.5)) AND S_DISJOINT(geom, POINT EMPTY)",
        "S_EQUALS(\"geometry\", LINESTRING Z (179.5 2 0, 179 1 0)) AND S_OVERLAPS(geometry, LINESTRING(179.25 1.5, 180 3))",
        "T_AFTER(seen, founded) AND T_BEFORE(seen, TIMESTAMP('2024-03-01T00:30:01Z')) AND T_EQUALS(founded, '1258-03-01')",
        "T_INTERSECTS(seen, INTERVAL('2024-03-01', '..')) AND T_DISJOINT(INTERVAL('..', '2024-03-01'), seen)",
        "T_DURING(INTERVAL(founded, seen), INTERVAL('1000-01-01', '..')) AND T_CONTAINS(INTERVAL(founded, seen), '2000-01-01')",
        "T_MEETS(INTERVAL('..', founded), INTERVAL(founded, seen)) AND T_METBY(INTERVAL(seen, '..'), INTERVAL(founded, seen))",
        "T_STARTS(INTERVAL(founded, seen), INTERVAL(founded, '..')) AND T_STARTEDBY(INTERVAL(founded, '..'), founded)",
        "T_FINISHES(INTERVAL(founded, seen), INTERVAL('..', seen)) AND T_FINISHEDBY(INTERVAL('..', seen), seen)",
        "T_OVERLAPS(INTERVAL('..', seen), INTERVAL(founded, '..')) AND T_OVERLAPPEDBY(INTERVAL(founded, '..'), INTERVAL('..', seen))",
        "NOT T_OVERLAPS(INTERVAL('..', founded), INTERVAL(seen, '..')) AND NOT T_DURING(seen, INTERVAL(seen, '..'))",
        "height IS NOT NAN AND name IS NOT NAN",
        "TRUE OR FALSE AND FALSE",
        "absent = 1 OR TRUE",
        "NOT (absent = 1 AND FALSE)",
    ] {
        assert_eq!(outcome(text), Ok(Some(true)), "{text}");
        assert_eq!(outcome(&format!("NOT ({text})")), Ok(Some(false)), "{text}");
    }
}

#[test]
fn a_comparison_with_null_is_unknown() {
    for text in ["absent = 1", "NOT absent = 1", "absent NOT IN (1)", "nothing LIKE '%'", "absent < 1 OR FALSE"] {
        assert_eq!(outcome(text), Ok(None), "{text}");
    }
}

#[test]
fn an_error_points_at_its_place() {
    let message = outcome("name = 'É' AND AND height > 1").unwrap_err().to_string();
    let expected = "in the filter at character 16: expected a property or a value, but found AND\n  \
                    name = 'É' AND AND height > 1\n                 ^";
    assert_eq!(message, expected);
    for (text, place) in [
        ("", 1),
        ("name = 'open", 8),
        ("name = 5", 8),
        ("population > 'many'", 14),
        ("population > 1x", 14),
        ("(population > 1", 16),
        ("founded = DATE('2023-02-29')", 16),
        ("name = NULL", 8),
        ("S_INTERSECTS(name, 1)", 14),
        ("S_NEAR(geometry, POINT(1 2))", 1),
        ("S_WITHIN(geometry, POLYGON((1 2, 3)))", 20),
        ("S_WITHIN(geometry, BBOX(1, 2, 3))", 20),
        ("S_WITHIN(geometry, geometry)", 1),
        ("geometry = 'x'", 1),
        ("T_AFTER(population, DATE('2024-01-01'))", 9),
        ("T_DURING(seen, INTERVAL('2025-01-01', '2024-01-01'))", 16),
        ("population", 11),
    ] {
        assert!(matches!(outcome(text), Err(QueryError::Filter { at, .. }) if at == place), "{:?}", outcome(text));
    }
}

#[test]
fn an_unknown_property_gets_the_nearest_name() {
    let message = outcome("Populaton > 5").unwrap_err().to_string();
    assert_eq!(message, "no feature has the property \"Populaton\": did you mean \"population\"?");
}

#[test]
fn absurd_filters_are_refused_with_the_limit() {
    for opening in ["(", "NOT ", "CASEI("] {
        let message = outcome(&opening.repeat(10_000)).unwrap_err().to_string();
        assert_eq!(message, "too many levels of nesting in the filter: the limit is 64");
    }
    assert!(matches!(outcome(&"TRUE OR ".repeat(10_000)), Err(QueryError::Limit { limit: 1000, .. })));
}
