//! Plain Parquet, which says nothing of its geometry.

use std::sync::Arc;

use arrow_array::types::{Int8Type, Int32Type};
use arrow_array::*;
use meander_formats::ReadOptions;
use meander_space::{Value, wkt};
use parquet::arrow::ArrowWriter;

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
        file(&[("wkt", column(StringArray::from(vec!["POINT (1 2)"])))]),
        file(&[("lat", column(Float32Array::from(vec![2.0]))), ("lon", column(Int32Array::from(vec![1])))]),
    ];
    for content in files {
        assert_eq!(read("a", content).shapes(), ["POINT (1 2)"]);
    }
    let table = file(&[("n", column(Int32Array::from(vec![1])))]);
    assert_refused(load_with("a", table, ReadOptions::default()), &["no geometry column", "\"n\""]);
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
    ];
    for (array, value) in cases {
        let loaded = read("a", file(&[("v", array), ("wkt", column(StringArray::from(vec!["POINT (1 2)"])))]));
        assert_eq!(loaded.column("v"), [value]);
    }
}
