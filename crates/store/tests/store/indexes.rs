//! Filters, orders and aggregates over columns and indexes, against testing one record after another.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::Arc;

use meander_columns::{BLOCK_ROWS, Segments};
use meander_feature::{Action, Bounds, Domain, Field, FieldType, Id, Key, KeyRange, Record, Value};
use meander_geometry::{Crs, Rect, wkb, wkt};
use meander_query::{
    Accumulator, Aggregation, Aggregator, Grouping, Matcher, Measure, Projection, Projector, Selection, SortKey,
    Sorter, Totals,
};
use meander_store::{Effort, Output, Store, Stored, View};
use rand::prelude::*;

use crate::support::*;

const FIELDS: [(&str, FieldType); 8] = [
    ("n", FieldType::LargeInteger),
    ("f", FieldType::Float),
    ("s", FieldType::Text),
    ("b", FieldType::Boolean),
    ("at", FieldType::Timestamp),
    ("d", FieldType::Date),
    ("t", FieldType::Time),
    ("any", FieldType::Json),
];

fn fields() -> Vec<Field> {
    FIELDS.map(|(name, field_type)| Field { name: name.into(), field_type }).into()
}

fn any_value(rng: &mut StdRng, field: usize) -> Value<'static> {
    let (number, is_odd) = (rng.random_range(0..400), rng.random_ratio(1, 12));
    let (day, clock) = (format!("2024-02-{:02}", number % 29 + 1), format!("{:02}:{:02}:00", number % 24, number % 7));
    let long = "https://example.org/".repeat(7);
    match field {
        0 if is_odd => {
            Value::Integer([i64::MIN, i64::MAX - 1, 1 << 53, -(1 << 53) - 1][number % 4] + rng.random_range(0..2))
        }
        0 => Value::Integer(number as i64 - 9),
        1 if is_odd => {
            let odd = [f64::NAN, -0.0, 0.0, f64::INFINITY, 1e300, 5e-324, -1e-300, 0.1 + 0.2, 9_007_199_254_740_992.0];
            Value::Float(*odd.choose(rng).unwrap())
        }
        1 if number % 9 == 0 => Value::Integer(number as i64 / 8),
        1 => Value::Float(number as f64 / 8.0 - 3.3),
        2 if is_odd => {
            [Value::Text(day.clone().into()), Value::Date(day.into()), Value::Time(clock.into())][number % 3].clone()
        }
        2 => Value::Text(format!("{}{number}", ["", "é", "a\0", "Straße ", "😀", &long][number % 6]).into()),
        3 => Value::Boolean(is_odd),
        4 if is_odd => Value::Timestamp(
            [format!("{day} {clock}"), "2016-12-31T23:59:60Z".into(), "soon".into()][number % 3].clone().into(),
        ),
        4 => Value::Timestamp(
            format!("{day}T{clock}{}", ["", "Z", ".5", ".000000001-03:30", "+01"].choose(rng).unwrap()).into(),
        ),
        5 => Value::Date(day.into()),
        6 => Value::Time(format!("{clock}{}", ["", ".25"].choose(rng).unwrap()).into()),
        _ if is_odd => {
            [Value::Json(format!("{{\"a\":{number}}}").into()), Value::Bytes(vec![1].into())][number % 2].clone()
        }
        _ => {
            let field = rng.random_range(0..7);
            any_value(rng, field)
        }
    }
}

/// Points in the west and lines in the east, so that both kinds of block occur.
fn any_feature(rng: &mut StdRng, id: i64) -> Feature {
    let [x, y] = [(); 2].map(|()| f64::from(rng.random_range(-5000..5000)) / 100.0);
    let text =
        if x < 0.0 { format!("POINT({x} {y})") } else { format!("LINESTRING({x} {y}, {} {})", x + 1.5, y / 1.1) };
    let geometry = if rng.random_ratio(1, 100) { Vec::new() } else { wkt::parse(&text).unwrap().bytes.into_owned() };
    let mut properties = Vec::new();
    for field in 0..FIELDS.len() {
        match rng.random_range(0..40) {
            0 => {}
            1 => properties.push((field as u32, Value::Null)),
            // Where values follow space, minima and maxima rule pages out.
            _ if field == 0 && x < -20.0 => properties.push((0, Value::Integer(y as i64))),
            _ => properties.push((field as u32, any_value(rng, field))),
        }
    }
    match rng.random_range(0..500) {
        0 => properties.push((0, Value::Integer(5))),
        1..10 => properties.shuffle(rng),
        _ => {}
    }
    let (id, rect) = (if id % 50 == 0 { Id::from(id.to_string()) } else { id.into() }, wkb::bounds(&geometry).unwrap());
    let mut record = Vec::new();
    Record::encode(&mut record, &id, &geometry, &properties);
    Feature { key: Key { tile: 0, curve: Domain::WORLD.curve(&rect), id }, bounds: Bounds::around(&rect), record }
}

fn any_literal(rng: &mut StdRng, field: usize) -> String {
    match any_value(rng, field) {
        Value::Integer(number) if rng.random_ratio(1, 4) => format!("{number}.5"),
        Value::Integer(number) => number.to_string(),
        Value::Float(number) if number.is_finite() => format!("{number:?}"),
        Value::Boolean(flag) => flag.to_string(),
        Value::Text(text) => format!("'{text}'"),
        Value::Date(text) if rng.random() => format!("'{text}'"),
        Value::Date(text) => format!("DATE('{text}')"),
        Value::Time(text) => format!("TIME('{text}')"),
        Value::Timestamp(text) if text != "soon" => format!("TIMESTAMP('{text}')"),
        _ => any_literal(rng, field),
    }
}

fn any_filter(rng: &mut StdRng, depth: u32) -> String {
    let field = rng.random_range(0..FIELDS.len());
    let (name, [a, b, c]) = (FIELDS[field].0, [(); 3].map(|()| any_literal(rng, field)));
    let [x, y] = [(); 2].map(|()| rng.random_range(-60..40));
    match rng.random_range(0..if depth == 0 { 14 } else { 24 }) {
        0..3 => format!("{name} = {a}"),
        3..6 => format!("{name} {} {a}", ["<", "<=", ">", ">=", "<>"].choose(rng).unwrap()),
        6 => format!("{name} BETWEEN {a} AND {b}"),
        7 => format!("{name} IN ({a}, {b}, {c})"),
        8 => format!("{name} IS {}", ["NULL", "NOT NULL"].choose(rng).unwrap()),
        9 | 10 => {
            let pattern = ["é1%", "Straße _5", "%7", "2024-02-1%", "https%", "😀%"].choose(rng).unwrap();
            format!(
                "{} {} '{pattern}'",
                ["s", "s", "at", "any"].choose(rng).unwrap(),
                ["LIKE", "LIKE", "ILIKE"].choose(rng).unwrap()
            )
        }
        11 => [
            "n > f",
            "any.a > 99",
            "id < 900",
            "id = '150'",
            "d < at",
            "geometry IS NULL",
            "f IS NAN",
            "any IS NOT NAN",
        ]
        .choose(rng)
        .unwrap()
        .to_string(),
        12 => format!("S_INTERSECTS(geometry, BBOX({x}, {y}, {}, {}))", x + 30, y + 30),
        13 => format!("S_WITHIN(geometry, POLYGON(({x} {y}, 55 {y}, {x} 55, {x} {y})))"),
        14..16 => format!("NOT ({})", any_filter(rng, depth - 1)),
        choice => {
            format!("({} {} {})", any_filter(rng, depth - 1), ["AND", "OR"][choice % 2], any_filter(rng, depth - 1))
        }
    }
}

/// As the router would see them.
fn scan(view: &View, range: &KeyRange, matcher: Arc<Matcher>, projector: &Projector, effort: &mut Effort) -> Vec<u8> {
    let (mut scan, mut out) = (view.scan(range, matcher, Output::new(projector.clone(), true).into()), Vec::new());
    loop {
        let filled = scan.fill(&mut out, 50_000, 700).unwrap();
        effort.examined += filled.effort.examined;
        effort.indexes.extend(filled.effort.indexes);
        if filled.done {
            return Segments(out.into()).into_records(0).unwrap();
        }
    }
}

fn check_aggregate(rng: &mut StdRng, view: &View, range: &KeyRange, matcher: &Matcher, expected: &[Record<'_>]) {
    let name = |rng: &mut StdRng| FIELDS.choose(rng).unwrap().0.to_owned();
    let grouping = [None, Some(Grouping::Grid(30.0)), Some(Grouping::Property(name(rng)))].choose(rng).unwrap().clone();
    let sums = [Measure::Sum("f".into()), Measure::Sum("n".into()), Measure::Avg("any".into())];
    let measures = sums.into_iter().chain([Measure::Min(name(rng)), Measure::Max(name(rng))]).collect();
    let aggregation = Aggregation { grouping, measures };
    let aggregator = Aggregator::new(&aggregation, &fields()).unwrap();
    let (mut accumulator, mut totals) = (Accumulator::new(&aggregator), Totals::default());
    let visit = view.visit_stored(range, matcher, &aggregator.parts(), |stored| {
        match stored {
            Stored::Block(block, rows) => accumulator.add_rows(block, rows).unwrap(),
            Stored::Record(record) => accumulator.add_record(record).unwrap(),
        }
        ControlFlow::Continue(())
    });
    visit.unwrap();
    expected.iter().for_each(|record| aggregator.add(&mut totals, record).unwrap());
    // Of values that are equal but spelt differently, such as 1 and 1.0, either may stand for both.
    let rows = |totals| {
        let values = |row: meander_query::Row| {
            (row.group, row.count, Vec::from_iter(row.values.into_iter().map(meander_query::Group::Value)))
        };
        aggregator.finish(totals).into_iter().map(values).collect::<Vec<_>>()
    };
    assert_eq!(rows(accumulator.finish().unwrap()), rows(totals), "{aggregation:?}");
}

/// Narrowing to two ranks must keep everything between them.
fn check_narrowing(rng: &mut StdRng, view: &View, range: &KeyRange, matcher: &Matcher, expected: &[Record<'_>]) {
    let key = SortKey::new(FIELDS.choose(rng).unwrap().0, rng.random());
    let sorter = Sorter::new(std::slice::from_ref(&key), &fields()).unwrap();
    let rank = |record: &Record<'_>| {
        let mut rank = Vec::new();
        sorter.rank(record, &mut rank).map(|()| rank).unwrap()
    };
    let mut ends: Vec<_> = expected.choose_multiple(rng, 2).map(rank).collect();
    ends.sort();
    let [after, until] = &ends[..] else { return };
    let is_between = |rank: &Vec<u8>| after < rank && rank <= until;
    let mut kept = 0;
    let visit = view.visit(range, &sorter.narrow(matcher, Some(after), Some(until)), |entry| {
        kept += usize::from(is_between(&rank(&entry.record)));
        ControlFlow::Continue(())
    });
    assert_eq!((visit.is_ok(), kept), (true, expected.iter().map(rank).filter(is_between).count()), "{key:?}");
}

/// Gives how many of the filters used an index.
fn check(rng: &mut StdRng, view: &View, model: &BTreeMap<Key<'static>, Feature>) -> usize {
    let uses_index = |_: &usize| {
        let [x, y] = [(); 2].map(|()| rng.random_range(-50.0..20.0));
        let window = rng.random_ratio(1, 3).then(|| Selection::window(Rect::new(x, y, x + 45.0, y + 45.0)));
        let selection = Selection { filter: Some(any_filter(rng, 2)), ..window.unwrap_or_default() };
        let matcher = Arc::new(Matcher::new(&selection, &Crs::wgs84(), &fields()).unwrap());
        let start = model.keys().choose(rng).filter(|_| rng.random_ratio(1, 4)).cloned().unwrap_or(Key::MIN);
        let range = KeyRange { start, end: None };
        let all = model.range(&range.start..).map(|(_, feature)| Record::read(&feature.record).unwrap());
        let expected: Vec<_> = all.filter(|record| matcher.test(record).unwrap()).collect();
        let properties = rng.random_ratio(1, 2).then(|| vec![FIELDS.choose(rng).unwrap().0.into()]);
        let projector = Projector::new(&Projection { properties, omit_geometry: rng.random() }, &fields()).unwrap();
        let projector = projector.without([&[][..], &[], &[0], &[1, 3]][rng.random_range(0..4)]);
        let (mut projected, mut effort) = (Vec::new(), Effort::default());
        expected.iter().for_each(|record| projector.write(record, &mut projected).unwrap());
        assert_eq!(view.count(&range, &matcher).unwrap(), expected.len() as u64, "{selection:?}");
        assert!(scan(view, &range, matcher.clone(), &projector, &mut effort) == projected, "{selection:?}");
        check_aggregate(rng, view, &range, &matcher, &expected);
        check_narrowing(rng, view, &range, &matcher, &expected);
        !effort.indexes.is_empty()
    };
    (0..40).filter(uses_index).count()
}

fn index(store: &Store, fields: impl IntoIterator<Item = u32>) {
    store.set_indexes([(TABLE, fields.into_iter().collect())].into());
}

/// `MEANDER_SEEDS` asks for more seeds.
#[test]
fn any_filter_gives_the_same_with_and_without_indexes_across_writes_compactions_and_splits() {
    for seed in 0..std::env::var("MEANDER_SEEDS").map_or(2, |seeds| seeds.parse().unwrap()) {
        println!("seed {seed}");
        let (rng, directory) = (&mut StdRng::seed_from_u64(seed), tempfile::tempdir().unwrap());
        let mut model: BTreeMap<_, _> =
            (0..6000).map(|id| any_feature(rng, id)).map(|own| (own.key.clone(), own)).collect();
        let mut store = eager(directory.path());
        install(&store, &KeyRange::ALL, &Vec::from_iter(model.values().cloned()));
        assert_eq!(check(rng, &store.pin(TABLE), &model), 0);
        for round in 0..4 {
            index(&store, (0..8).filter(|field| round != 2 || field % 2 == 0));
            settle(&store);
            drop(store);
            store = if round % 2 == 0 { lazy(directory.path()) } else { eager(directory.path()) };
            let gone: Vec<_> = model.values().cloned().choose_multiple(rng, 150);
            let new: Vec<_> = (0..300).map(|id| any_feature(rng, 6000 + round * 300 + id)).collect();
            write(&store, [actions(Action::Remove, &gone), puts(&new)].concat()).unwrap();
            gone.iter().for_each(|feature| drop(model.remove(&feature.key)));
            model.extend(new.into_iter().map(|feature| (feature.key.clone(), feature)));
            let halves = KeyRange::ALL.split_at(model.keys().choose(rng).unwrap());
            store.writer().reshape(TABLE, &<[_; 2]>::from(halves)).unwrap();
            assert!(check(rng, &store.pin(TABLE), &model) > 0);
            store.pin(TABLE).verify(&KeyRange::ALL).unwrap();
            drop(store);
            store = eager(directory.path());
        }
    }
}

/// Points along a line, where `n` repeats every thousand and `f` grows along the curve.
fn numbered(store: &Store) -> impl Fn(&str) -> (usize, u64, usize) {
    let mut features = points(20_000);
    for (at, feature) in (0..).zip(&mut features) {
        let (old, values) =
            (std::mem::take(&mut feature.record), [(0, Value::Integer(at % 1000)), (1, Value::Float(at as f64))]);
        Record::encode(&mut feature.record, &feature.key.id, Record::read(&old).unwrap().geometry(), &values);
    }
    install(store, &KeyRange::ALL, &features);
    index(store, [0]);
    settle(store);
    |filter| {
        let selection = Selection { filter: Some(filter.into()), ..Selection::default() };
        let (matcher, mut effort) = (Matcher::new(&selection, &Crs::wgs84(), &fields()).unwrap(), Effort::default());
        let found = scan(&store.pin(TABLE), &KeyRange::ALL, matcher.into(), &Projector::default(), &mut effort);
        (meander_feature::Records(&found).count(), effort.examined, effort.indexes.len())
    }
}

#[test]
fn an_index_is_used_only_where_it_rules_most_rows_out_and_minima_and_maxima_skip_pages() {
    let directory = tempfile::tempdir().unwrap();
    let store = eager(directory.path());
    let found_examined_indexes = numbered(&store);
    // How many features are in the pages whose least and greatest `n` pass a test.
    let in_pages = |may_match: fn(u64, u64) -> bool| {
        let values: Vec<u64> = (0..20_000).map(|at| at % 1000).collect();
        let pages = values.chunks(BLOCK_ROWS).filter(|n| may_match(*n.iter().min().unwrap(), *n.iter().max().unwrap()));
        pages.flatten().count() as u64
    };
    let around_7 = in_pages(|least, greatest| (least..=greatest).contains(&7));
    assert_eq!(found_examined_indexes("n = 7"), (20, 20, 1));
    assert_eq!(found_examined_indexes("n > 6 AND n < 9 OR n IN (500, 900) OR n IS NULL"), (80, 80, 1));
    assert_eq!(found_examined_indexes("n >= 500"), (10_000, in_pages(|_, greatest| greatest >= 500), 0));
    assert_eq!(found_examined_indexes("n = 7 OR f = 8"), (21, around_7, 0));
    assert_eq!(found_examined_indexes("f BETWEEN 300 AND 310"), (11, 256, 0));
    index(&store, []);
    assert_eq!(found_examined_indexes("n = 7"), (20, around_7, 0));
}

#[test]
fn a_damaged_index_changes_no_answer_and_is_reported() {
    let directory = tempfile::tempdir().unwrap();
    let store = eager(directory.path());
    let found_examined_indexes = numbered(&store);
    // The index is the last thing before the footer, and its last block has the greatest values.
    edit(&files(&directory.path().join("runs"))[0], |bytes| {
        let footer = u64::from_le_bytes(bytes[bytes.len() - 16..][..8].try_into().unwrap()) as usize;
        let at = bytes.len() - 16 - footer - 3;
        bytes[at] ^= 1;
    });
    assert_eq!((found_examined_indexes("n = 7").2, store.damaged()), (1, vec![]));
    let (found, _, indexes) = found_examined_indexes("n = 999");
    assert_eq!((found, indexes, store.damaged()), (20, 0, vec![(TABLE, KeyRange::ALL)]));
    assert!(store.pin(TABLE).verify(&KeyRange::ALL).is_err());
}
