//! Printing and rounding numbers in decimal.

use std::fmt::{Display, LowerExp};

#[derive(Clone, Copy, PartialEq)]
pub enum Rounding {
    HalfEven,
    HalfAway,
}

/// As PostgreSQL prints a float: with the fewest digits that give it back.
pub fn float<T: Copy + Display + LowerExp + Into<f64>>(number: T) -> String {
    let (wide, longest): (f64, _) = (number.into(), if size_of::<T>() == 4 { 1e6 } else { 1e15 });
    if wide.is_infinite() {
        return if wide < 0.0 { "-Infinity" } else { "Infinity" }.into();
    }
    if wide.is_nan() || wide == 0.0 || (1e-4..longest).contains(&wide.abs()) {
        return number.to_string();
    }
    let scientific = format!("{number:e}");
    let (mantissa, exponent) = scientific.split_once('e').unwrap_or_default();
    format!("{mantissa}e{:+03}", exponent.parse::<i32>().unwrap_or_default())
}

/// Rounds plain decimal text to so many digits after the point, and leaves no zeros at the end of those.
pub fn round_decimal(text: &str, places: i64, rounding: Rounding) -> String {
    let (sign, digits) = text.strip_prefix('-').map_or(("", text), |digits| ("-", digits));
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    // The zero in front takes a carry.
    let (mut digits, point) = ([b"0", whole.as_bytes(), fraction.as_bytes()].concat(), whole.len() + 1);
    let Some(kept) = usize::try_from(places.saturating_add(point as i64)).ok().filter(|kept| *kept > 0) else {
        return "0".into();
    };
    if let Some([next, rest @ ..]) = digits.get(kept..) {
        let is_tie = *next == b'5' && rest.iter().all(|digit| *digit == b'0');
        let mut carries =
            if is_tie && rounding == Rounding::HalfEven { digits[kept - 1] % 2 == 1 } else { *next >= b'5' };
        digits[kept..].fill(b'0');
        for digit in digits[..kept].iter_mut().rev() {
            (*digit, carries) = match carries {
                true if *digit == b'9' => (b'0', true),
                _ => (*digit + u8::from(carries), false),
            };
        }
    }
    let (whole, fraction) = str::from_utf8(&digits).unwrap_or_default().split_at(point);
    match (whole.trim_start_matches('0'), fraction.trim_end_matches('0')) {
        ("", "") => "0".into(),
        (whole, "") => format!("{sign}{whole}"),
        (whole, fraction) => format!("{sign}{whole:0>1}.{fraction}"),
    }
}

/// As a cast to `numeric` and rounding that would: by the number's first 15 digits, with halves away from zero.
pub fn round(number: f64, places: i64) -> f64 {
    let shortened: f64 = format!("{number:.14e}").parse().unwrap_or(number);
    if !shortened.is_finite() {
        return number;
    }
    round_decimal(&shortened.to_string(), places, Rounding::HalfAway).parse().unwrap_or(number)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rounding_goes_by_the_decimal_digits() {
        let rounded = [(2.675, 2), (-0.5, 0), (999.96, 1), (1250.0, -2), (49.0, -3), (0.04, 1)]
            .map(|(own, places)| round(own, places));
        assert_eq!(rounded, [2.68, -1.0, 1000.0, 1300.0, 0.0, 0.0]);
        assert_eq!(
            ["0.25", "0.35", "0.251"].map(|text| round_decimal(text, 1, Rounding::HalfEven)),
            ["0.2", "0.4", "0.3"]
        );
    }
}
