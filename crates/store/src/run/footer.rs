//! The two ends of a run file: the header, and the footer that says where everything in between is.

use std::fs::File;
use std::io;

use crate::run::page::Rows;
use meander_columns::Part;
use meander_feature::{Bounds, Key, Malformed};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::PageInfo;
use super::bloom_filter::BloomFilter;
use super::file::read_at;
use super::index::Index;
use super::page::{Form, Spot, Summary};
use crate::disk::codec::{Decoder, Encoder};

/// Version 1 has only pages of rows, one after another.
pub const VERSION: u32 = 2;
pub const HEADER: [u8; 8] = [b'M', b'R', b'U', b'N', VERSION as u8, 0, 0, 0];
/// The footer's length and its checksum.
const TAIL_BYTES: usize = 16;
/// A page's flags.
const BOXLESS: u8 = 1;
const POINTS: u8 = 2;
const SPOT: u8 = 4;

/// Some bytes of a file.
#[derive(Clone, Copy)]
pub struct Extent {
    pub offset: u64,
    pub bytes: u32,
    pub checksum: u64,
}

impl Extent {
    /// For what `write` appends to `out`, which starts at `offset` in its file.
    pub fn append(out: &mut Vec<u8>, offset: u64, write: impl FnOnce(&mut Vec<u8>)) -> Self {
        let start = out.len();
        write(out);
        Self { offset: offset + start as u64, bytes: (out.len() - start) as u32, checksum: xxh3_64(&out[start..]) }
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.u64(self.offset);
        out.u32(self.bytes);
        out.u64(self.checksum);
    }

    /// It must lie before `end`.
    pub fn decode(input: &mut Decoder<'_>, end: u64) -> Result<Self, Malformed> {
        let extent = Self { offset: input.u64()?, bytes: input.u32()?, checksum: input.u64()? };
        if extent.offset.saturating_add(extent.bytes.into()) <= end { Ok(extent) } else { Err(Malformed) }
    }
}

pub struct Footer {
    pub version: u32,
    pub pages: Vec<PageInfo>,
    pub filter: BloomFilter,
    pub part_lists: Vec<(Part, Extent)>,
    pub indexes: Vec<Index>,
}

impl Default for Footer {
    fn default() -> Self {
        let (pages, filter, part_lists, indexes) = Default::default();
        Self { version: VERSION, pages, filter, part_lists, indexes }
    }
}

impl Footer {
    /// The checksum is seeded with the file's number, so no file passes for another.
    pub fn encode(&self, number: u64) -> Vec<u8> {
        let mut out = Vec::new();
        out.list(
            self.pages.iter(),
            |out, &PageInfo { ref floor, offset, bytes, checksum, summary, ref spot, form, .. }| {
                out.key(floor);
                Extent { offset, bytes, checksum }.encode(out);
                summary.bounds.0.iter().for_each(|edge| out.u32(edge.to_bits()));
                let flag = |flag: u8, is_set: bool| if is_set { flag } else { 0 };
                out.push(
                    flag(BOXLESS, summary.has_boxless)
                        | flag(POINTS, summary.has_only_points)
                        | flag(SPOT, spot.is_some()),
                );
                out.digest(summary.digest);
                out.push(form as u8);
                if let Some(spot) = spot {
                    spot.point.iter().for_each(|at| out.u64(at.to_bits()));
                    out.key(&Key { id: spot.least_id.borrowed(), ..Key::MIN });
                }
            },
        );
        out.list(self.filter.0.iter(), |out, word| out.u64(*word));
        out.list(self.part_lists.iter(), |out, (part, extent)| {
            out.extend(part.0.to_le_bytes());
            extent.encode(out);
        });
        out.list(self.indexes.iter(), |out, index| index.encode(out));
        let (length, checksum) = (out.len() as u64, xxh3_64_with_seed(&out, number));
        out.u64(length);
        out.u64(checksum);
        out
    }

    pub fn read(file: &File, number: u64) -> io::Result<Self> {
        let read = |offset, length| {
            let mut bytes = Vec::new();
            read_at(file, offset, length, &mut bytes).map(|()| bytes)
        };
        let header = read(0, HEADER.len())?;
        let version = match Decoder(&header[4..]).u32().map_err(io::Error::other)? {
            _ if header[..4] != HEADER[..4] => return Err(io::Error::other("it does not start as a run does")),
            known @ 1..=VERSION => known,
            version => return Err(io::Error::other(format!("its format version, {version}, is unknown"))),
        };
        let broken = || io::Error::other("its footer is cut short or does not match its checksum");
        let tail_at = file.metadata()?.len().checked_sub(TAIL_BYTES as u64).ok_or_else(broken)?;
        let tail = read(tail_at, TAIL_BYTES)?;
        let mut tail = Decoder(&tail);
        let (length, checksum) = tail.u64().ok().zip(tail.u64().ok()).ok_or_else(broken)?;
        let start = tail_at.checked_sub(length).ok_or_else(broken)?;
        let footer = read(start, length as usize)?;
        if xxh3_64_with_seed(&footer, number) != checksum {
            return Err(broken());
        }
        Self::decode(&footer, version, start).map_err(|_| broken())
    }

    /// `end` is where the footer starts.
    pub fn decode(bytes: &[u8], version: u32, end: u64) -> Result<Self, Malformed> {
        let mut input = Decoder(bytes);
        let (mut next, mut first) = (HEADER.len() as u64, 0u32);
        let pages = input.list(|input| {
            let floor = input.key()?;
            let Extent { offset, bytes, checksum } = match version {
                1 => Extent { offset: next, bytes: input.u32()?, checksum: input.u64()? },
                _ => Extent::decode(input, end)?,
            };
            let bounds = Bounds([input.u32()?, input.u32()?, input.u32()?, input.u32()?].map(f32::from_bits));
            let flags = input.u8()?;
            let [has_boxless, has_only_points, is_spot] = [BOXLESS, POINTS, SPOT].map(|flag| flags & flag != 0);
            let summary = Summary { bounds, has_boxless, has_only_points, digest: input.digest()? };
            let form = if version == 1 { Form::Rows } else { Form::numbered(input.u8()?).ok_or(Malformed)? };
            let mut spot = || {
                let point = [input.u64()?, input.u64()?].map(f64::from_bits);
                input.key().map(|key| Box::new(Spot { point, least_id: key.id }))
            };
            let spot = is_spot.then(&mut spot).transpose()?;
            if offset < next || !(1..=Rows::CAPACITY as u64).contains(&summary.digest.features) {
                return Err(Malformed);
            }
            let page = PageInfo { floor, offset, bytes, first, checksum, summary, spot, form };
            first = first.checked_add(summary.digest.features as u32).ok_or(Malformed)?;
            next = offset + u64::from(bytes);
            Ok(page)
        })?;
        let mut footer = Self { version, pages, filter: BloomFilter(input.list(Decoder::u64)?), ..Self::default() };
        if version > 1 {
            footer.part_lists =
                input.list(|input| Ok((Part(u16::from_le_bytes(input.array()?)), Extent::decode(input, end)?)))?;
            footer.indexes = input.list(|input| Index::decode(input, end))?;
        }
        let is_sound = next <= end && input.0.is_empty() && footer.pages.is_sorted_by(|a, b| a.floor < b.floor);
        if is_sound { Ok(footer) } else { Err(Malformed) }
    }
}
