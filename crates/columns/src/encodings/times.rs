//! Dates, times and timestamps, as a number and its spelling. Text that would not come back the same is not one.

use chrono::{Datelike, NaiveDate};
use meander_feature::Malformed;
use meander_feature::encoding::{Sink, ValueKind};

use super::{Input, Integers};
use crate::{Mask, Result};

const DAY: i64 = 86_400;
/// The number that chrono gives to the first day of 1970.
const EPOCH_DAY: i64 = 719_163;
const YEARS: std::ops::Range<i64> = -62_135_596_800..253_402_300_800;
const TENS: [u32; 10] = [1, 10, 100, 1000, 10_000, 100_000, 1_000_000, 10_000_000, 100_000_000, 1_000_000_000];

/// A spelling holds, from its lowest bit: the digits of the fraction, the form of the zone, the offset's sign, and its
/// minutes. So the usual spellings are small numbers.
const DIGITS: u32 = 0xf;
const ZONE: u32 = 0x30;
const UTC: u32 = 0x10;
const HOURS: u32 = 0x20;
const HOURS_AND_MINUTES: u32 = 0x30;
const WEST: u32 = 0x40;
const MINUTES_SHIFT: u32 = 7;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Time {
    /// Since 1970 in UTC, or for a time of day since midnight. A timestamp with no zone is taken to be in UTC.
    pub seconds: i64,
    pub nanos: u32,
    spelling: u32,
}

impl Time {
    /// The most bytes that one is printed in.
    pub const TEXT_BYTES: usize = 35;

    /// Spelt with as few groups of three digits as its fraction needs. `None` outside the years 1 to 9999.
    #[inline]
    pub fn new(seconds: i64, nanos: u32, utc: bool) -> Option<Self> {
        let digits = [0, 3, 6].into_iter().find(|digits| nanos.is_multiple_of(TENS[9 - digits])).unwrap_or(9);
        let spelling = digits as u32 | if utc { UTC } else { 0 };
        YEARS.contains(&seconds).then_some(Self { seconds, nanos, spelling })
    }

    /// Reads ISO 8601 text from the year 1 to 9999, if [`Time::print`] would give the same text.
    #[inline]
    pub fn parse(kind: ValueKind, text: &[u8]) -> Option<Self> {
        match (kind, text) {
            (ValueKind::Date, _) => Some(Self { seconds: days(text)? * DAY, nanos: 0, spelling: 0 }),
            (ValueKind::Time, _) => clock(text).filter(|(_, zone)| zone.is_empty()).map(|(time, _)| time),
            (ValueKind::Timestamp, [_, _, _, _, _, _, _, _, _, _, b'T', rest @ ..]) => {
                let (time, zone) = clock(rest)?;
                let spelling = time.spelling | spell_zone(zone)?;
                Some(Self { seconds: days(&text[..10])? * DAY + time.seconds - offset(spelling), spelling, ..time })
            }
            _ => None,
        }
    }

    #[inline]
    pub fn print(self, kind: ValueKind, out: &mut impl Sink) -> Result<()> {
        let local = self.seconds.wrapping_add(offset(self.spelling));
        let second = local.rem_euclid(DAY) as u32;
        let ([h1, h2], [m1, m2], [s1, s2]) = (two(second / 3600), two(second / 60 % 60), two(second % 60));
        if kind != ValueKind::Time {
            let day = i32::try_from(local.div_euclid(DAY) + EPOCH_DAY).ok();
            let date = day.and_then(NaiveDate::from_num_days_from_ce_opt).ok_or(Malformed)?;
            let year = date.year().unsigned_abs();
            let ([a, b], [c, d], [e, f], [g, h]) = (two(year / 100), two(year), two(date.month()), two(date.day()));
            out.bytes(&[a, b, c, d, b'-', e, f, b'-', g, h]);
            if kind == ValueKind::Date {
                return Ok(());
            }
            out.byte(b'T');
        }
        out.bytes(&[h1, h2, b':', m1, m2, b':', s1, s2]);
        if self.spelling != 0 {
            self.print_ending(out);
        }
        Ok(())
    }

    fn print_ending(self, out: &mut impl Sink) {
        let digits = TENS[..9].iter().rev().take((self.spelling & DIGITS) as usize);
        if digits.len() > 0 {
            out.byte(b'.');
        }
        digits.for_each(|ten| out.byte(b'0' + (self.nanos / ten % 10) as u8));
        let (minutes, sign) = (self.spelling >> MINUTES_SHIFT, if self.spelling & WEST == 0 { b'+' } else { b'-' });
        let ([a, b], [c, d]) = (two(minutes / 60), two(minutes % 60));
        match self.spelling & ZONE {
            UTC => out.byte(b'Z'),
            HOURS => out.bytes(&[sign, a, b]),
            HOURS_AND_MINUTES => out.bytes(&[sign, a, b, b':', c, d]),
            _ => {}
        }
    }
}

/// The last two digits.
#[inline]
fn two(number: u32) -> [u8; 2] {
    [b'0' + (number / 10 % 10) as u8, b'0' + (number % 10) as u8]
}

#[inline]
fn number(digits: &[u8]) -> Option<u32> {
    digits.iter().try_fold(0, |sum, digit| digit.is_ascii_digit().then(|| sum * 10 + u32::from(digit - b'0')))
}

#[inline]
fn days(text: &[u8]) -> Option<i64> {
    let &[a, b, c, d, b'-', e, f, b'-', g, h] = text else { return None };
    let year = number(&[a, b, c, d]).filter(|year| *year > 0)?;
    let date = NaiveDate::from_ymd_opt(year as i32, number(&[e, f])?, number(&[g, h])?)?;
    Some(i64::from(date.num_days_from_ce()) - EPOCH_DAY)
}

/// A time of day, and the text that follows it.
#[inline]
fn clock(text: &[u8]) -> Option<(Time, &[u8])> {
    let &[a, b, b':', c, d, b':', e, f, ref rest @ ..] = text else { return None };
    let (hour, minute, second) = (number(&[a, b])?, number(&[c, d])?, number(&[e, f])?);
    let seconds = (hour < 24 && minute < 60 && second < 60).then_some(i64::from(hour * 3600 + minute * 60 + second))?;
    let [b'.', rest @ ..] = rest else { return Some((Time { seconds, nanos: 0, spelling: 0 }, rest)) };
    let digits =
        Some(rest.iter().take_while(|byte| byte.is_ascii_digit()).count()).filter(|own| (1..=9).contains(own))?;
    let nanos = number(&rest[..digits])? * TENS[9 - digits];
    Some((Time { seconds, nanos, spelling: digits as u32 }, &rest[digits..]))
}

#[inline]
fn spell_zone(text: &[u8]) -> Option<u32> {
    let (form, sign, hours, minutes) = match *text {
        [] => return Some(0),
        [b'Z'] => return Some(UTC),
        [sign @ (b'+' | b'-'), a, b] => (HOURS, sign, number(&[a, b])?, 0),
        [sign @ (b'+' | b'-'), a, b, b':', c, d] => (HOURS_AND_MINUTES, sign, number(&[a, b])?, number(&[c, d])?),
        _ => return None,
    };
    let sign = if sign == b'-' { WEST } else { 0 };
    (hours < 24 && minutes < 60).then_some(form | sign | (hours * 60 + minutes) << MINUTES_SHIFT)
}

/// Seconds east of Greenwich.
#[inline]
fn offset(spelling: u32) -> i64 {
    i64::from(spelling >> MINUTES_SHIFT) * if spelling & WEST == 0 { 60 } else { -60 }
}

/// Three arrays: the seconds (or days), the fractions in the unit of their last digit, and the spellings.
#[derive(Clone, Copy)]
pub struct Times<'a> {
    unit: i64,
    wholes: Integers<'a>,
    fractions: Integers<'a>,
    spellings: Integers<'a>,
}

impl<'a> Times<'a> {
    pub fn write(kind: ValueKind, times: &[Time], out: &mut Vec<u8>) {
        let mut write = |of: &dyn Fn(&Time) -> i64| Integers::write(&times.iter().map(of).collect::<Vec<_>>(), out);
        write(&|time| if kind == ValueKind::Date { time.seconds / DAY } else { time.seconds });
        write(&|time| if time.nanos == 0 { 0 } else { (time.nanos / last_digit(time.spelling)).into() });
        write(&|time| time.spelling.into());
    }

    #[inline]
    pub fn read(input: &mut Input<'a>, kind: ValueKind, len: usize) -> Result<Self> {
        let (unit, mut next) = (if kind == ValueKind::Date { DAY } else { 1 }, || Integers::read(input, len));
        Ok(Self { unit, wholes: next()?, fractions: next()?, spellings: next()? })
    }

    #[inline]
    pub fn get(&self, at: usize) -> Time {
        self.time(self.wholes.get(at), self.fractions.get(at), self.spellings.get(at))
    }

    pub fn gather(&self, positions: &Mask) -> Vec<Time> {
        if let Some((fraction, spelling)) = self.fractions.constant().zip(self.spellings.constant()) {
            return self.wholes.gather_with(positions, |whole| self.time(whole, fraction, spelling));
        }
        let [wholes, fractions, spellings] =
            [self.wholes, self.fractions, self.spellings].map(|own| own.gather(positions));
        let parts = wholes.into_iter().zip(fractions).zip(spellings);
        parts.map(|((whole, fraction), spelling)| self.time(whole, fraction, spelling)).collect()
    }

    #[inline]
    fn time(&self, whole: i64, fraction: i64, spelling: i64) -> Time {
        let nanos = (fraction as u32).wrapping_mul(last_digit(spelling as u32));
        Time { seconds: whole.wrapping_mul(self.unit), nanos, spelling: spelling as u32 }
    }
}

/// The nanoseconds that the fraction's last digit stands for.
#[inline]
fn last_digit(spelling: u32) -> u32 {
    TENS[9usize.saturating_sub((spelling & DIGITS) as usize)]
}
