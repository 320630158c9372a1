//! The binary format of `numeric`: a count of digits in base 10,000, the first one's power, a sign, the number of decimal
//! places to show, and the digits.

use std::fmt::Write;

use bytes::Buf;

const NEGATIVE: u16 = 0x4000;
const SPECIAL: [(u16, &str); 3] = [(0xc000, "NaN"), (0xd000, "Infinity"), (0xf000, "-Infinity")];

/// Takes plain decimal text.
pub fn write(text: &str, out: &mut Vec<u8>) {
    if let Some((sign, _)) = SPECIAL.iter().find(|own| own.1 == text) {
        return out.extend([0, 0, *sign, 0].into_iter().flat_map(u16::to_be_bytes));
    }
    let (sign, unsigned) = text.strip_prefix('-').map_or((0, text), |own| (NEGATIVE, own));
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let [before, after] = [whole, fraction].map(|own| own.len().next_multiple_of(4));
    let padded = format!("{whole:0>before$}{fraction:0<after$}");
    let digits =
        padded.as_bytes().chunks(4).map(|own| own.iter().fold(0, |all, digit| all * 10 + u16::from(digit & 15)));
    let mut digits = Vec::from_iter(digits.skip_while(|own| *own == 0));
    let power = if digits.is_empty() { 0 } else { digits.len() as i16 - (after / 4) as i16 - 1 };
    digits.truncate(digits.iter().rposition(|own| *own != 0).map_or(0, |last| last + 1));
    let head = [digits.len() as u16, power as u16, sign, fraction.len() as u16];
    out.extend(head.into_iter().chain(digits).flat_map(u16::to_be_bytes));
}

pub fn read(mut bytes: &[u8]) -> Option<String> {
    let [count, power, sign, _] = [(); 4].map(|()| bytes.try_get_u16().ok());
    let (count, power, sign) = (count?, power? as i16, sign?);
    if let Some((_, text)) = SPECIAL.iter().find(|own| own.0 == sign) {
        return Some((*text).into());
    }
    let digits =
        (0..count).map(|_| bytes.try_get_u16().ok().filter(|own| *own < 10_000)).collect::<Option<Vec<_>>>()?;
    let (power, mut text) = (i32::from(power), String::from(if sign == NEGATIVE { "-0" } else { "0" }));
    // Beyond this no float has digits.
    let places =
        Some((power + 1 - i32::from(count)).min(0)..=power.max(0)).filter(|own| own.end() - own.start() < 200)?;
    for place in places.rev() {
        let digit = usize::try_from(power - place).ok().and_then(|at| digits.get(at)).unwrap_or(&0);
        write!(text, "{}{digit:04}", if place == -1 { "." } else { "" }).ok()?;
    }
    Some(text)
}
