//! Plain Parquet, which says nothing of its geometry.

use std::sync::Arc;

use arrow_array::types::{Float16Type, Float32Type, Int8Type, Int32Type};
use arrow_array::*;
use meander_feature::Value;
use meander_formats::ReadOptions;
use meander_geometry::wkt;
use parquet::arrow::ArrowWriter;
use parquet::data_type::{ByteArrayType, FixedLenByteArrayType, Int96, Int96Type};
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::parser::parse_message_type;

use crate::support::{assert_refused, load_with, read, text};

fn column(array: impl Array + 'static) -> ArrayRef {
    Arc::new(array)
}

fn file(columns: &[(&str, ArrayRef)]) -> Vec<u8> {
    let batch = RecordBatch::try_from_iter(columns.iter().cloned()).unwrap();
    let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), None).unwrap();
    writer.write(&batch).unwrap();
    writer.into_inner().unwrap()
}

#[test]
fn the_geometry_is_found_by_name_or_as_the_only_bytes() {
    let point = column(LargeBinaryArray::from_vec(vec![&wkt::parse("POINT (1 2)").unwrap().bytes]));
    let files = [
        file(&[("outline", point.clone())]),
        file(&[("photo", column(BinaryArray::from_vec(vec![b"png"]))), ("GEOM", point)]),
        file(&[
            ("geom", column(BinaryArray::new_null(1))),
            ("lat", column(StringArray::from(vec!["2°00'N"]))),
            ("lon", column(StringArray::from(vec!["1"]))),
        ]),
        file(&[("lat (°S)", column(Int32Array::from(vec![-2, 1]))), ("lon", column(Int32Array::from(vec![1, 1])))]),
        file(&[("wkt", column(StringArray::from(vec!["POINT (1 2)"])))]),
        file(&[("lat", column(Float32Array::from(vec![2.0]))), ("lon", column(Int32Array::from(vec![1])))]),
    ];
    for content in files {
        assert_eq!(read("a", content).shapes()[0], "POINT (1 2)");
    }
}

#[test]
fn a_table_without_geometry_is_loaded_unless_it_seems_to_have_one() {
    let photo = column(BinaryArray::from_vec(vec![b"png"]));
    let loaded = read("a", file(&[("n", column(Int32Array::from(vec![1]))), ("photo", photo)]));
    loaded.assert_told(&["loaded without a geometry"]);
    assert_eq!((loaded.shapes(), loaded.column("n")), (vec![""], vec![Value::Integer(1)]));
    assert_eq!(loaded.column("photo"), [Value::Bytes(b"png".into())]);

    let point = column(LargeBinaryArray::from_vec(vec![&wkt::parse("POINT (1 2)").unwrap().bytes]));
    let degrees = |value: f64| column(Float64Array::from(vec![value]));
    for columns in [[("a", point.clone()), ("b", point)], [("a", degrees(46.9481)), ("b", degrees(7.4474))]] {
        let refused = load_with("a", file(&columns), ReadOptions::default());
        assert_refused(refused, &[r#"seem to be coordinates in "a", "b""#, "--geometry-column", "--no-geometry"]);
        let loaded = load_with("a", file(&columns), ReadOptions { no_geometry: true, ..Default::default() }).unwrap();
        assert_eq!((loaded.shapes(), loaded.fields.len()), (vec![""], 2));
    }
}

#[test]
fn every_kind_of_column_becomes_a_value() {
    let list = column(ListArray::from_iter_primitive::<Int32Type, _, _>([Some([Some(1), None])]));
    let map = MapArray::new_from_strings(["k"].into_iter(), &BooleanArray::from(vec![true]), &[0, 1]).unwrap();
    let nested = StructArray::try_from(vec![("list", list), ("map", column(map))]).unwrap();
    let cases = [
        (column(DictionaryArray::<Int8Type>::from_iter(["a"])), text("a")),
        (column(UInt64Array::from(vec![7])), Value::Integer(7)),
        (column(UInt64Array::from(vec![u64::MAX])), Value::Json(u64::MAX.to_string().into())),
        (column(Decimal128Array::from(vec![-5]).with_precision_and_scale(9, 2).unwrap()), Value::Float(-0.05)),
        (column(Date32Array::from(vec![-1])), Value::Date("1969-12-31".into())),
        (column(Time32MillisecondArray::from(vec![61_500])), Value::Time("00:01:01.500".into())),
        (
            column(TimestampMillisecondArray::from(vec![1000]).with_timezone("+02:00")),
            Value::Timestamp("1970-01-01T00:00:01Z".into()),
        ),
        (column(nested), Value::Json(r#"{"list":[1,null],"map":{"k":true}}"#.into())),
        (column(NullArray::new(1)), Value::Null),
        (column(Float32Array::from(vec![4.7])), Value::Float(4.7)),
        (column(Float32Array::from(vec![3e10])), Value::Float(3e10)),
        (
            column(Float16Array::from(vec![<Float16Type as ArrowPrimitiveType>::Native::from_f32(4.7)])),
            Value::Float(4.7),
        ),
        (column(ListArray::from_iter_primitive::<Float32Type, _, _>([Some([Some(0.1)])])), Value::Json("[0.1]".into())),
        (column(Date32Array::from(vec![i32::MAX])), Value::Date("9999-12-31".into())),
        (column(TimestampMicrosecondArray::from(vec![-i64::MAX])), Value::Timestamp("0001-01-01T00:00:00".into())),
    ];
    for (array, value) in cases {
        let loaded = read("a", file(&[("v", array), ("wkt", column(StringArray::from(vec!["POINT (1 2)"])))]));
        assert_eq!(loaded.column("v"), [value]);
    }
}

#[test]
fn int96_timestamps_keep_their_years_and_nanoseconds_and_intervals_their_months() {
    let schema = "message m { required binary wkt (UTF8); optional int96 at;
                  required group g { required fixed_len_byte_array(12) gap (INTERVAL); required int96 at; } }";
    let schema = Arc::new(parse_message_type(schema).unwrap());
    let mut writer = SerializedFileWriter::new(Vec::new(), schema, Default::default()).unwrap();
    let mut group = writer.next_row_group().unwrap();
    // Nanoseconds in two words, and the Julian days of 9999-12-31 and 1500-01-01.
    let [late, early] = [vec![1, 0, 5_373_484], vec![0, 1, 2_268_924]].map(Int96::from);
    let gaps = [[14u32, 2, 3500], [0; 3]].map(|parts| parts.map(u32::to_le_bytes).concat().into());
    for at in 0..4 {
        let mut leaf = group.next_column().unwrap().unwrap();
        let written = match at {
            0 => leaf.typed::<ByteArrayType>().write_batch(&["".into(), "".into()], None, None),
            1 => leaf.typed::<Int96Type>().write_batch(&[late], Some(&[1, 0]), None),
            2 => leaf.typed::<FixedLenByteArrayType>().write_batch(&gaps, None, None),
            _ => leaf.typed::<Int96Type>().write_batch(&[early, early], None, None),
        };
        written.and_then(|_| leaf.close()).unwrap();
    }
    group.close().unwrap();
    let loaded = read("a", writer.into_inner().unwrap());
    assert_eq!(loaded.column("at"), [Value::Timestamp("9999-12-31T00:00:00.000000001".into()), Value::Null]);
    let nested = |gap| Value::Json(format!(r#"{{"gap":"{gap}","at":"1500-01-01T00:00:04.294967296"}}"#).into());
    assert_eq!(loaded.column("g"), ["P14M2DT3.5S", "PT0S"].map(nested));
}
