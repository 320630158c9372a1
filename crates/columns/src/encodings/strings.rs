//! Text and bytes. Values that repeat become codes into a dictionary. The entries lose the prefix that they share, and
//! are compressed with FSST where that pays.

use foldhash::HashMap;
use meander_feature::Malformed;
use meander_feature::encoding::Sink;

use super::symbols::{StoredSymbols, SymbolWriter, Symbols};
use super::{Input, Integers};
use crate::{ByteList, Mask, Result};

/// After this many values without a repeat, the rest are taken to have none.
const DICTIONARY_TRIAL: usize = 96;
/// A dictionary is at most this large, which bounds what a few stored bytes can stand for.
const DICTIONARY_BYTES: usize = 64 << 10;

/// Writes one column of block after block.
#[derive(Default)]
pub struct StringWriter {
    symbols: SymbolWriter,
}

impl StringWriter {
    pub fn write(&mut self, strings: &ByteList, out: &mut Vec<u8>) {
        let Some((entries, codes)) = dictionary(strings) else { return self.write_distinct(strings, out) };
        out.varint(entries.len() as u64);
        Integers::write(&codes, out);
        self.write_entries(&entries, out);
    }

    /// For values that are known not to repeat.
    pub(crate) fn write_distinct(&mut self, strings: &ByteList, out: &mut Vec<u8>) {
        out.push(0);
        self.write_entries(strings, out);
    }

    fn write_entries(&mut self, entries: &ByteList, out: &mut Vec<u8>) {
        let prefix = common_prefix(entries);
        out.push(prefix.len() as u8);
        out.extend_from_slice(prefix);
        let rests = entries.iter().map(|entry| &entry[prefix.len()..]);
        match self.symbols.write(rests.clone(), out) {
            Some(compressed) => write_list(&compressed, out),
            None if prefix.is_empty() => write_list(entries, out),
            None => write_list(&rests.collect(), out),
        }
    }
}

/// Strings of one length need no list of where they end.
fn write_list(list: &ByteList, out: &mut Vec<u8>) {
    let length = list.start(list.len().min(1));
    if list.ends.iter().zip(1..).all(|(end, count)| *end == count * length) {
        out.varint(length as u64 + 1);
    } else {
        out.push(0);
        Integers::write(&list.ends.iter().map(|end| *end as i64).collect::<Vec<_>>(), out);
    }
    out.extend_from_slice(&list.bytes);
}

fn common_prefix(strings: &ByteList) -> &[u8] {
    let mut prefix = strings.iter().next().map_or(&[][..], |first| &first[..first.len().min(u8::MAX.into())]);
    for string in strings.iter() {
        prefix = &prefix[..prefix.iter().zip(string).take_while(|(a, b)| a == b).count()];
        if prefix.is_empty() {
            break;
        }
    }
    prefix
}

/// The distinct values and a code for each value, where that is smaller.
fn dictionary(strings: &ByteList) -> Option<(ByteList, Vec<i64>)> {
    let mut known = HashMap::with_capacity_and_hasher(strings.len().min(DICTIONARY_TRIAL), Default::default());
    let (mut entries, mut codes) = (ByteList::default(), Vec::with_capacity(strings.len()));
    for string in strings.iter() {
        codes.push(*known.entry(string).or_insert_with(|| {
            entries.push(string);
            entries.len() as i64 - 1
        }));
        if entries.len() == DICTIONARY_TRIAL && codes.len() == DICTIONARY_TRIAL {
            return None;
        }
    }
    let saved = strings.bytes.len() - entries.bytes.len() + strings.len() - entries.len();
    (saved > strings.len() && entries.bytes.len() <= DICTIONARY_BYTES).then_some((entries, codes))
}

#[derive(Clone, Copy)]
enum Lengths<'a> {
    Same(usize),
    Ends(Integers<'a>),
}

#[derive(Clone, Copy)]
pub struct Strings<'a> {
    codes: Option<Integers<'a>>,
    entries: usize,
    prefix: &'a [u8],
    symbols: StoredSymbols<'a>,
    lengths: Lengths<'a>,
    bytes: &'a [u8],
}

impl<'a> Strings<'a> {
    #[inline]
    pub fn read(input: &mut Input<'a>, len: usize) -> Result<Self> {
        let (codes, entries) = match input.count(len)? {
            0 => (None, len),
            entries => (Some(Integers::read(input, len)?), entries),
        };
        let prefix = input.byte().and_then(|length| input.take(length.into()))?;
        let symbols = StoredSymbols::read(input)?;
        let (lengths, total) = match input.count(u32::MAX as usize)?.checked_sub(1) {
            Some(length) => (Lengths::Same(length), length.saturating_mul(entries)),
            None => Integers::read(input, entries).map(|ends| (Lengths::Ends(ends), ends.end()))?,
        };
        if codes.is_some() && total > DICTIONARY_BYTES {
            return Err(Malformed);
        }
        Ok(Self { codes, entries, prefix, symbols, lengths, bytes: input.take(total)? })
    }

    /// Appends one value.
    pub fn get(&self, at: usize, out: &mut Vec<u8>) -> Result<()> {
        self.entry(self.code(at), self.symbols.open().as_deref(), out)
    }

    /// The values at some positions.
    pub fn gather(&self, positions: &Mask) -> Result<Texts> {
        let Some(codes) = self.codes.filter(|_| positions.len() > self.entries) else {
            return Ok(self.list(positions.iter().map(|at| self.code(at)), positions.len())?.into());
        };
        let codes = codes.gather_with(positions, |code| code as usize);
        if codes.iter().any(|code| *code >= self.entries) {
            return Err(Malformed);
        }
        Ok(Texts { entries: self.list(0..self.entries, self.entries)?, codes: Some(codes) })
    }

    fn list(&self, entries: impl Iterator<Item = usize>, count: usize) -> Result<ByteList> {
        let bytes = Vec::with_capacity(count * (self.prefix.len() + self.bytes.len() / self.entries.max(1)));
        let (mut list, symbols) = (ByteList { bytes, ends: Vec::with_capacity(count) }, self.symbols.open());
        for entry in entries {
            self.entry(entry, symbols.as_deref(), &mut list.bytes)?;
            list.end();
        }
        Ok(list)
    }

    #[inline]
    fn code(&self, at: usize) -> usize {
        self.codes.map_or(at, |codes| codes.get(at) as usize)
    }

    #[inline]
    fn entry(&self, entry: usize, symbols: Option<&Symbols>, out: &mut Vec<u8>) -> Result<()> {
        let span = match &self.lengths {
            _ if entry >= self.entries => return Err(Malformed),
            Lengths::Same(length) => entry * length..(entry + 1) * length,
            Lengths::Ends(ends) => ends.span(entry),
        };
        let stored = self.bytes.get(span).ok_or(Malformed)?;
        if !self.prefix.is_empty() {
            out.extend_from_slice(self.prefix);
        }
        match symbols {
            Some(symbols) => out.extend(symbols.decompress(stored)?),
            None => out.extend_from_slice(stored),
        }
        Ok(())
    }
}

/// Decoded strings. Where they repeat, work on them can be done once for each entry.
#[derive(Clone, Debug)]
pub struct Texts {
    entries: ByteList,
    /// Each value's entry. With none, the entries are the values.
    codes: Option<Vec<usize>>,
}

impl From<ByteList> for Texts {
    fn from(entries: ByteList) -> Self {
        Self { entries, codes: None }
    }
}

impl Texts {
    #[inline]
    pub fn get(&self, at: usize) -> &[u8] {
        self.entries.get(self.codes.as_ref().map_or(at, |codes| codes[at]))
    }

    #[inline]
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        (0..self.codes.as_ref().map_or(self.entries.len(), Vec::len)).map(|at| self.get(at))
    }

    /// What `convert` gives for each value. It is called at most once for each entry, and only for those in use.
    pub fn map<T: Copy, E>(&self, mut convert: impl FnMut(&[u8]) -> Result<T, E>) -> Result<Vec<T>, E> {
        let Some(codes) = &self.codes else { return self.entries.iter().map(convert).collect() };
        let (mut known, mut converted) = (vec![None; self.entries.len()], Vec::with_capacity(codes.len()));
        for code in codes {
            converted.push(match known[*code] {
                Some(value) => value,
                None => *known[*code].insert(convert(self.entries.get(*code))?),
            });
        }
        Ok(converted)
    }
}

/// Decoded text. Checking all of it as UTF-8 at once takes far less time than checking each value.
#[derive(Debug)]
pub(crate) struct CheckedTexts {
    text: String,
    ends: Vec<usize>,
    codes: Option<Vec<usize>>,
}

impl CheckedTexts {
    pub fn new(Texts { entries: ByteList { bytes, ends }, codes }: Texts) -> Result<Self> {
        Ok(Self { text: String::from_utf8(bytes).or(Err(Malformed))?, ends, codes })
    }

    #[inline(always)]
    pub fn get(&self, at: usize) -> Result<&str> {
        let entry = self.codes.as_ref().map_or(at, |codes| codes[at]);
        self.text.get(entry.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[entry]).ok_or(Malformed)
    }
}
