//! Functions of whole arrays: arithmetic that fails where PostgreSQL's does, and a hash of any values.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::{ArrayRef, AsArray, BinaryArray};
use datafusion::arrow::compute::kernels::numeric;
use datafusion::arrow::compute::try_binary;
use datafusion::arrow::datatypes::{DataType, Float64Type, IntervalMonthDayNano, IntervalMonthDayNanoType};
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::row::{RowConverter, SortField};
use datafusion::logical_expr::{
    ColumnarValue, Operator, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use xxhash_rust::xxh3::xxh3_128;

use crate::error::{Result, internal};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Operation {
    Add,
    Subtract,
    Multiply,
    Divide,
    Hash,
    ScaleInterval,
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct ArrayFunction(Operation, Signature);

static FUNCTIONS: LazyLock<[Arc<ScalarUDF>; 6]> = LazyLock::new(|| {
    [
        Operation::Add,
        Operation::Subtract,
        Operation::Multiply,
        Operation::Divide,
        Operation::Hash,
        Operation::ScaleInterval,
    ]
    .map(|operation| Arc::new(ArrayFunction(operation, Signature::variadic_any(Volatility::Immutable)).into()))
});

pub fn all() -> impl Iterator<Item = Arc<ScalarUDF>> {
    FUNCTIONS.iter().cloned()
}

/// The function to use where Arrow's operator would wrap around, or divide by zero, without a word.
pub fn checked_arithmetic(operator: Operator, operands: &DataType) -> Option<&'static ScalarUDF> {
    let operation = match operator {
        Operator::Plus if operands.is_integer() => Operation::Add,
        Operator::Minus if operands.is_integer() => Operation::Subtract,
        Operator::Multiply if operands.is_integer() => Operation::Multiply,
        Operator::Divide if *operands == DataType::Float64 => Operation::Divide,
        _ => return None,
    };
    Some(&FUNCTIONS[operation as usize])
}

/// 128 bits that stand for all of its arguments, nulls too.
pub fn hash() -> &'static ScalarUDF {
    &FUNCTIONS[Operation::Hash as usize]
}

/// Takes an interval of months, days and nanoseconds, and a float.
pub fn scale_interval() -> &'static ScalarUDF {
    &FUNCTIONS[Operation::ScaleInterval as usize]
}

/// Part of a month becomes days, 30 to the month, and part of a day becomes time.
fn scaled(interval: IntervalMonthDayNano, factor: f64) -> std::result::Result<IntervalMonthDayNano, ArrowError> {
    let rounded = |own: f64| (own * 1e9).round() / 1e9;
    let (months, days) = (rounded(f64::from(interval.months) * factor), rounded(f64::from(interval.days) * factor));
    let spare_days = rounded(months.fract() * 30.0);
    let spare = spare_days.fract() + days.fract();
    let days = days.trunc() + spare_days.trunc() + spare.trunc();
    let micros = (interval.nanoseconds as f64 / 1e3 * factor + spare.fract() * 86_400e6).round();
    if months.abs().max(days.abs()) < f64::from(i32::MAX) && micros.abs() < 9e15 {
        Ok(IntervalMonthDayNano::new(months as i32, days as i32, micros as i64 * 1000))
    } else {
        Err(ArrowError::ComputeError("interval out of range".into()))
    }
}

impl ScalarUDFImpl for ArrayFunction {
    fn name(&self) -> &str {
        ["_add", "_subtract", "_multiply", "_divide", "_hash", "_scale_interval"][self.0 as usize]
    }

    fn signature(&self) -> &Signature {
        &self.1
    }

    fn return_type(&self, given: &[DataType]) -> Result<DataType> {
        Ok(given.first().filter(|_| self.0 != Operation::Hash).cloned().unwrap_or(DataType::Binary))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let arrays = call.args.iter().map(|own| own.to_array(call.number_rows)).collect::<Result<Vec<_>>>()?;
        let result: ArrayRef = match (self.0, &arrays[..]) {
            (Operation::Add, [a, b]) => numeric::add(a, b)?,
            (Operation::Subtract, [a, b]) => numeric::sub(a, b)?,
            (Operation::Multiply, [a, b]) => numeric::mul(a, b)?,
            (Operation::Divide, [a, b]) => {
                let divisors = b.as_primitive_opt::<Float64Type>().into_iter().flatten();
                if divisors.enumerate().any(|(at, own)| own == Some(0.0) && a.is_valid(at)) {
                    return Err(ArrowError::DivideByZero.into());
                }
                numeric::div(a, b)?
            }
            (Operation::ScaleInterval, [a, b])
                if let (Some(a), Some(b)) =
                    (a.as_primitive_opt::<IntervalMonthDayNanoType>(), b.as_primitive_opt::<Float64Type>()) =>
            {
                Arc::new(try_binary::<_, _, _, IntervalMonthDayNanoType>(a, b, scaled)?)
            }
            (Operation::Hash, _) => {
                let converter =
                    RowConverter::new(arrays.iter().map(|own| SortField::new(own.data_type().clone())).collect())?;
                let rows = converter.convert_columns(&arrays)?;
                Arc::new(BinaryArray::from_iter_values(rows.iter().map(|row| xxh3_128(row.data()).to_le_bytes())))
            }
            _ => return Err(internal("an operator takes two operands")),
        };
        Ok(result.into())
    }
}
