//! A file's index of one field: the [key](meander_query::index_key) of each row's value, in order, with the row's ordinal.
//!
//! It is cut into blocks, and the first key of each stays in memory. That is enough to choose the blocks that a lookup
//! needs, and to estimate what they hold before any is read.

use std::sync::atomic::AtomicBool;

use meander_columns::Mask;
use meander_columns::encodings::{Input, Integers, Strings, Texts};
use meander_feature::Malformed;
use meander_query::FieldLookup;
use meander_query::index_key::{IndexKey, KeyClass};

use super::footer::Extent;
use crate::disk::codec::{Decoder, Encoder};

/// The most entries in a block.
pub const BLOCK_ENTRIES: usize = 256;
const CACHE_LINE: usize = 64;

pub struct Index {
    pub field: u32,
    pub sections: Vec<Section>,
    /// A dropped index stays in its file until that is written again, but is no longer used.
    pub is_dropped: AtomicBool,
}

/// Keys of one class, in order. A large file has several sections of a class, since each is sorted in memory.
pub struct Section {
    pub class: KeyClass,
    pub blocks: Vec<IndexBlock>,
}

pub struct IndexBlock {
    pub first: IndexKey<'static>,
    pub extent: Extent,
}

/// A block that a lookup needs.
pub struct Probe<'a> {
    pub class: KeyClass,
    pub extent: &'a Extent,
    /// Every entry in it is wanted.
    pub is_inside: bool,
}

impl Index {
    pub fn empty(field: u32) -> Self {
        Self { field, sections: Vec::new(), is_dropped: AtomicBool::new(false) }
    }

    pub fn bytes(&self) -> u64 {
        self.sections.iter().flat_map(|section| &section.blocks).map(|block| u64::from(block.extent.bytes)).sum()
    }

    /// The blocks that may have entries which `lookup` wants.
    pub fn probes<'a>(&'a self, lookup: &'a FieldLookup) -> impl Iterator<Item = Probe<'a>> {
        self.sections.iter().flat_map(move |Section { class, blocks }| {
            let (is_whole, mut rest) = (lookup.whole.contains(*class), &blocks[..]);
            let mut spans = if *class == lookup.class { &lookup.spans[..] } else { &[] };
            std::iter::from_fn(move || {
                let mut is_inside = true;
                if !is_whole {
                    let first = &rest.first()?.first;
                    spans = &spans[spans.partition_point(|(_, high)| high < first)..];
                    let (low, high) = spans.first()?;
                    rest = &rest[rest.partition_point(|block| block.first < *low).saturating_sub(1)..];
                    is_inside = *low <= rest[0].first && rest.get(1).is_some_and(|next| next.first <= *high);
                }
                Some(Probe { class: *class, extent: &rest.split_off_first()?.extent, is_inside })
            })
        })
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.u32(self.field);
        out.list(self.sections.iter(), |out, section| {
            out.push(section.class as u8);
            out.list(section.blocks.iter(), |out, block| {
                match &block.first {
                    IndexKey::Number(number) => out.u64(*number as u64),
                    IndexKey::Text(text) => out.bytes(text),
                }
                block.extent.encode(out);
            });
        });
    }

    /// Its blocks must lie before `end`.
    pub fn decode(input: &mut Decoder<'_>, end: u64) -> Result<Self, Malformed> {
        let field = input.u32()?;
        let sections = input.list(|input| {
            let class = *KeyClass::ALL.get(usize::from(input.u8()?)).ok_or(Malformed)?;
            let blocks = input.list(|input| {
                let first = match class {
                    KeyClass::Text => IndexKey::Text(input.bytes()?.to_vec().into()),
                    _ => IndexKey::Number(input.u64()? as i64),
                };
                Ok(IndexBlock { first, extent: Extent::decode(input, end)? })
            })?;
            Ok(Section { class, blocks })
        })?;
        Ok(Self { sections, ..Self::empty(field) })
    }
}

/// What a block holds: a count, the ordinals, and the keys.
pub struct BlockEntries<'a> {
    pub len: usize,
    ordinals: Integers<'a>,
    keys: Keys<'a>,
}

enum Keys<'a> {
    Numbers(Integers<'a>),
    Texts(Texts),
}

impl<'a> BlockEntries<'a> {
    pub fn read(bytes: &'a [u8], class: KeyClass) -> Result<Self, Malformed> {
        // A search would wait for one cache line after another. These reads all wait at the same time.
        std::hint::black_box(bytes.iter().step_by(CACHE_LINE).fold(0, |all, byte| all ^ byte));
        let mut input = Input(bytes);
        let len = Some(input.count(BLOCK_ENTRIES)?).filter(|len| *len > 0).ok_or(Malformed)?;
        let ordinals = Integers::read(&mut input, len)?;
        let keys = match class {
            KeyClass::Text => Keys::Texts(Strings::read(&mut input, len)?.gather(&Mask::below(len))?),
            _ => Keys::Numbers(Integers::read(&mut input, len)?),
        };
        Ok(Self { len, ordinals, keys })
    }

    #[inline]
    pub fn key(&self, at: usize) -> IndexKey<'_> {
        match &self.keys {
            Keys::Numbers(numbers) => IndexKey::Number(numbers.get(at)),
            Keys::Texts(texts) => IndexKey::Text(texts.get(at).into()),
        }
    }

    #[inline]
    pub fn ordinal(&self, at: usize) -> u32 {
        self.ordinals.get(at) as u32
    }

    /// Appends the ordinals of the entries that `lookup` wants.
    pub fn find(&self, probe: &Probe<'_>, lookup: &FieldLookup, found: &mut Vec<u32>) {
        if probe.is_inside {
            return found.extend((0..self.len).map(|at| self.ordinal(at)));
        }
        let mut at = 0;
        while at < self.len {
            let key = self.key(at);
            let Some((low, high)) = lookup.spans.get(lookup.spans.partition_point(|(_, high)| *high < key)) else {
                return;
            };
            if *low <= key && key <= *high {
                found.push(self.ordinal(at));
                at += 1;
            } else {
                at = super::row_page::first_where(at + 1..self.len, |at| Ok(self.key(at) >= *low)).unwrap_or(self.len);
            }
        }
    }
}
