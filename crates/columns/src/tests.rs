//! Whatever goes into a block comes back bit for bit, at any rows, and no bytes make its reader panic.

use meander_feature::encoding::ValueKind;
use meander_feature::{Bounds, Domain, Entry, Id, Key, Record, Value};
use meander_geometry::{Rect, wkb};
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

use super::*;
use crate::encodings::Time;

#[derive(Clone, Debug)]
struct Feature {
    id: Id<'static>,
    geometry: Vec<u8>,
    properties: Vec<(u32, Value<'static>)>,
}

impl Feature {
    fn record(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        Record::encode(&mut bytes, &self.id, &self.geometry, &self.properties);
        bytes
    }

    fn rect(&self) -> Rect {
        wkb::bounds(&self.geometry).unwrap_or(Rect::EMPTY)
    }
}

fn float() -> BoxedStrategy<f64> {
    let odd = [f64::NAN, -f64::NAN, -0.0, 0.0, f64::INFINITY, f64::MIN, f64::MAX, f64::MIN_POSITIVE, 5e-324, 0.1 + 0.2];
    prop_oneof![
        12 => (-18_000_000..18_000_000).prop_map(|number| f64::from(number) / 1e5),
        1 => select(odd.to_vec()),
        1 => any::<u64>().prop_map(f64::from_bits),
    ]
    .boxed()
}

const DATE: &str = "[0-9]{4}-(0[1-9]|1[0-3])-[0-3][0-9]";
const CLOCK: &str = "[0-2][0-9]:[0-5][0-9]:[0-6][0-9](\\.[0-9]{0,10})?";

fn spelt(pattern: &str, value: fn(String) -> Value<'static>) -> BoxedStrategy<Value<'static>> {
    proptest::string::string_regex(pattern).unwrap().prop_map(value).boxed()
}

/// Values of one kind, so that columns are long enough for every encoding to be chosen.
fn values(kind: usize) -> BoxedStrategy<Value<'static>> {
    let text = |text: String| Value::Text(text.into());
    let timestamp = format!("{DATE}[TTTT ]{CLOCK}(Z|z|[+-][0-2][0-9](:?[0-6][0-9])?)?");
    match kind {
        0 => any::<bool>().prop_map(Value::Boolean).boxed(),
        1 => prop_oneof![any::<i64>(), select(vec![i64::MIN, i64::MAX, 0]), -9..9i64].prop_map(Value::Integer).boxed(),
        2 => (0..500i64).prop_map(|number| Value::Integer(number * 64 - 7)).boxed(),
        3 => float().prop_map(Value::Float).boxed(),
        4 => spelt(".{0,12}", text),
        5 => spelt("(north|nor|südlich|)", text),
        6 => spelt("https://example\\.org/((street|avenue|gasse|улица)/){3,9}[0-9]{3}\u{ff}?", text),
        7 => spelt(DATE, |text| Value::Date(text.into())),
        8 => spelt(CLOCK, |text| Value::Time(text.into())),
        9 => spelt(&timestamp, |text| Value::Timestamp(text.into())),
        10 => prop::collection::vec(any::<u8>(), 0..40).prop_map(|bytes| Value::Bytes(bytes.into())).boxed(),
        11 => prop_oneof![Just(Value::Null), spelt("\\[[0-9]\\]", |text| Value::Json(text.into()))].boxed(),
        _ => proptest::strategy::Union::new((0..12).map(values)).boxed(),
    }
}

fn geometries(style: usize) -> BoxedStrategy<Vec<u8>> {
    let (axes, dimensions) = [(2, 0), (3, 1000), (4, 3000)][style % 3];
    let head = move |kind: u32| [&[1][..], &(kind + dimensions).to_le_bytes()].concat();
    let position = prop::collection::vec(float().prop_map(f64::to_le_bytes), axes).prop_map(|own| own.concat());
    let counted = |items: Vec<Vec<u8>>| [(items.len() as u32).to_le_bytes().to_vec(), items.concat()].concat();
    let path = prop::collection::vec(position.clone(), 0..6).prop_map(counted);
    let single = prop_oneof![
        position.prop_map(move |body| [head(1), body].concat()),
        path.clone().prop_map(move |body| [head(2), body].concat()),
        prop::collection::vec(path, 0..3).prop_map(move |rings| [head(3), counted(rings)].concat()),
    ];
    let collection =
        prop::collection::vec(single.clone(), 0..3).prop_map(move |parts| [head(7), counted(parts)].concat());
    let point = |x: f64, y: f64| [&[1, 1, 0, 0, 0][..], &x.to_le_bytes(), &y.to_le_bytes()].concat();
    match style {
        0..3 => prop_oneof![8 => single, 2 => collection, 1 => Just(Vec::new())].boxed(),
        3 => (-1800..1800, -90.0..90.0).prop_map(move |(x, y)| point(f64::from(x) / 10.0, y)).boxed(),
        4 => prop::collection::vec(any::<u8>(), 8).boxed(),
        _ => proptest::strategy::Union::new((0..5).map(geometries)).boxed(),
    }
}

fn features() -> impl Strategy<Value = Vec<Feature>> {
    let fields = prop::collection::vec((0..14usize, select(vec![0.05, 0.5, 0.999])), 0..5);
    (fields, 0..6usize, 0..3, 1..=BLOCK_ROWS).prop_flat_map(|(fields, style, id_style, rows)| {
        let (number, text) = (any::<i64>().prop_map(Id::from), "(E000)?.{0,3}".prop_map(Id::from));
        let id = [number.clone().boxed(), text.clone().boxed(), prop_oneof![number, text].boxed()][id_style as usize]
            .clone();
        let fields: Vec<_> = fields.iter().map(|(kind, share)| prop::option::weighted(*share, values(*kind))).collect();
        let feature =
            (id, geometries(style), fields, prop::bool::weighted(0.02)).prop_map(|(id, geometry, values, reversed)| {
                let numbered = [0, 1, 2, 130, 9999].into_iter().zip(values);
                let mut properties: Vec<_> = numbered.filter_map(|(field, value)| Some((field, value?))).collect();
                if reversed {
                    properties.reverse();
                }
                Feature { id, geometry, properties }
            });
        prop::collection::vec(feature, rows)
    })
}

/// The features that fit in one block, in key order with their curves, and the block.
fn encode(features: Vec<Feature>, curve_style: usize) -> (Vec<(u64, Feature)>, Block) {
    let curve = |own: &Feature| [own.id.spread(), Domain::WORLD.curve(&own.rect()), own.id.spread() >> 60][curve_style];
    let mut features: Vec<_> = features.into_iter().map(|feature| (curve(&feature), feature)).collect();
    features.sort_by(|a, b| (a.0, &a.1.id).cmp(&(b.0, &b.1.id)));
    features.dedup_by(|a, b| (a.0, &a.1.id) == (b.0, &b.1.id));
    let (mut writer, mut bytes) = (BlockWriter::default(), Vec::new());
    for (curve, feature) in &features {
        let record = feature.record();
        let entry = Entry {
            tile: 3,
            curve: *curve,
            bounds: Bounds::around(&feature.rect()),
            record: Record::read(&record).unwrap(),
        };
        if !writer.has_room_for(&entry) {
            break;
        }
        assert!(writer.push(&entry));
    }
    features.truncate(writer.rows());
    writer.finish(&mut bytes);
    (features, Block::parse(bytes.into()).unwrap())
}

fn read_everything(block: &Block, rows: &Mask) -> Result<()> {
    block.write_records(rows, &Parts::all(), &mut ByteList::default())?;
    block.write_records(&rows.take(1), &Parts::all(), &mut ByteList::default())?;
    block.geometries()?.boxes(rows);
    block.unpacked()?;
    block.decode(rows, &Parts::all())?;
    block.keys()?.curves(rows)?;
    block.keys()?.seek(&Key::first(3, u64::MAX / 2)).map(drop)
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 300, max_shrink_iters: 2000, ..Default::default() })]

    #[test]
    fn any_rows_of_a_block_come_back_bit_for_bit(features in features(), curve_style in 0..3usize, pattern: u64, unpack: bool) {
        let (features, block) = encode(features, curve_style);
        let block = block.unpacked().unwrap().filter(|_| unpack).unwrap_or(block);
        let (keys, all) = (block.keys().unwrap(), Mask::below(features.len()));
        let some = all.iter().filter(|row| pattern >> (row % 64) & 1 == 1).collect();
        for rows in [all, some, Mask::only(pattern as usize % features.len())] {
            let chosen = || rows.iter().map(|row| &features[row]);
            let mut records = ByteList::default();
            block.write_records(&rows, &Parts::all(), &mut records).unwrap();
            prop_assert!(records.iter().eq(chosen().map(|(_, feature)| feature.record())));
            if let Some(decoded) = block.decode(&rows, &Parts::all()).unwrap() {
                for (at, record) in records.iter().enumerate() {
                    let (mut again, properties) = (Vec::new(), Vec::from_iter(decoded.properties(at).flatten()));
                    Record::encode(&mut again, &decoded.id(at).unwrap(), decoded.geometry(at), &properties);
                    prop_assert_eq!(again, record);
                }
            }
            prop_assert!(keys.curves(&rows).unwrap().iter().eq(chosen().map(|(curve, _)| curve)));
            let boxes = block.geometries().unwrap().boxes(&rows);
            prop_assert!(boxes.iter().map(|rect| Bounds::around(&rect)).eq(chosen().map(|(_, own)| Bounds::around(&own.rect()))));

            let (mut sent, mut expected) = (features[0].1.record(), features[0].1.record());
            Segment::write(&block, &rows, &Parts::of_records(Some(&[0, 130]), false), &mut sent);
            for (_, feature) in chosen() {
                Record::read(&feature.record()).unwrap().encode_part(&mut expected, false, |field| (field % 130 == 0).then_some(field)).unwrap();
            }
            prop_assert_eq!(Segments(sent.into()).into_records(0).unwrap(), expected);
        }
        for (row, (curve, feature)) in features.iter().enumerate().step_by(7) {
            let key = Key { tile: 3, curve: *curve, id: feature.id.clone() };
            let is_followed = features.get(row + 1).is_some_and(|(next, feature)| next == curve && feature.id == key.successor().id);
            prop_assert_eq!((keys.seek(&key), keys.seek(&key.successor())), (Ok((row, true)), Ok((row + 1, is_followed))));
            prop_assert_eq!(keys.key(row), Ok(key));
        }
    }

    #[test]
    fn a_damaged_block_is_read_without_a_panic(features in features(), edits in prop::collection::vec(any::<(usize, u8)>(), 40), unpack: bool) {
        let (_, block) = encode(features, 1);
        let block = block.unpacked().unwrap().filter(|_| unpack).unwrap_or(block);
        prop_assert_eq!(read_everything(&block, &Mask::below(block.rows())), Ok(()));
        let starts: Vec<usize> = block.parts().map(|(_, span)| span.start).chain([0]).collect();
        for (place, byte) in edits {
            let mut bytes = block.bytes().to_vec();
            // The bytes that say how to read a part are near its start.
            let at = if place % 4 == 0 { place / 4 } else { starts[place / 4 % starts.len()] + place / 999 % 24 };
            bytes[at % block.bytes().len()] = byte;
            if let Ok(damaged) = Block::parse(bytes.into()) {
                let _ = read_everything(&damaged, &Mask::below(damaged.rows()));
            }
        }
    }
}

#[test]
fn a_time_is_a_number_only_if_it_would_come_back_the_same() {
    let seconds =
        |text: &str| Time::parse(ValueKind::Timestamp, text.as_bytes()).map(|time| (time.seconds, time.nanos));
    assert_eq!(seconds("1970-01-02T00:00:01.250-01:30"), Some((86_401 + 5400, 250_000_000)));
    assert_eq!(seconds("0001-01-01T00:00:00+23"), Some((-62_135_596_800 - 23 * 3600, 0)));
    assert_eq!(seconds("9999-12-31T23:59:59.999999999Z"), Some((253_402_300_799, 999_999_999)));
    for odd in [
        "0000-01-01T00:00:00",
        "2023-02-29T00:00:00",
        "2016-12-31T23:59:60Z",
        "2024-01-01 00:00:00",
        "2024-01-01T00:00",
    ] {
        assert_eq!(seconds(odd), None, "{odd}");
    }
}

#[test]
fn a_record_that_would_not_come_back_the_same_is_refused() {
    let twice = Feature { id: 1.into(), geometry: Vec::new(), properties: vec![(1, Value::Null), (1, Value::Null)] };
    let long_id = [0x0a, 3, 0x08, 0x82, 0];
    let boolean_of_two = [0x0a, 6, 0x08, 2, 0x22, 2, 0x10, 2];
    for bytes in [&twice.record()[..], &long_id, &boolean_of_two] {
        let mut writer = BlockWriter::default();
        assert!(!writer.push(&Entry {
            tile: 0,
            curve: 0,
            bounds: Bounds::EMPTY,
            record: Record::read(bytes).unwrap()
        }));
        assert_eq!(writer.rows(), 0);
    }
}

#[test]
fn decimals_times_and_repeated_text_take_a_few_bits_each() {
    let feature = |number: i32| {
        let at = format!("2024-02-29T13:{:02}:{:02}.000+01:00", number / 60, number % 60);
        let values = [
            Value::Float(f64::from(number) / 100.0),
            Value::Timestamp(at.into()),
            Value::Text(["on", "off"][number as usize % 2].into()),
        ];
        Feature { id: i64::from(number).into(), geometry: Vec::new(), properties: (0..).zip(values).collect() }
    };
    let (_, block) = encode((0..256).map(feature).collect(), 0);
    let sizes: Vec<usize> =
        block.parts().filter(|(part, _)| part.as_field().is_some()).map(|(_, span)| span.len()).collect();
    assert!(sizes[0] < 256 + 32 && sizes[1] < 256 + 32 && sizes[2] < 32 + 32, "{sizes:?}");
}
