//! Builds an [`Index`] from a file's pages as they are written.

use crate::run::page::Rows;
use meander_columns::encodings::{Integers, StringWriter};
use meander_columns::{ByteList, Part};
use meander_feature::Malformed;
use meander_feature::encoding::{Cell, Sink};
use meander_query::index_key::{IndexKey, KeyClass, each_key};

use super::footer::Extent;
use super::index::{BLOCK_ENTRIES, Index, IndexBlock, Section};
use super::page::Page;

/// Shows `visit` the key of a field's value in each row of a page.
pub fn page_keys(
    page: &Page,
    field: u32,
    mut visit: impl FnMut(usize, KeyClass, IndexKey<'_>),
) -> Result<(), Malformed> {
    let mut absent = Rows::below(page.len());
    match page {
        Page::Columns(block) => {
            for cells in block.cells(Part::field(field), &absent.resize()) {
                let cells = cells?;
                let mut rows = cells.rows.iter();
                each_key(&cells, |_, class, key| visit(rows.next().unwrap_or(0), class, key));
                absent = absent - cells.rows.resize();
            }
        }
        Page::Rows(page) => {
            for row in 0..page.len() {
                if let Ok(Some(value)) = page.record(row)?.property(field) {
                    let (class, key) = IndexKey::of_cell(Cell::of(&value));
                    visit(row, class, key);
                    absent.remove(row);
                }
            }
        }
    }
    absent.iter().for_each(|row| visit(row, KeyClass::Null, IndexKey::ONLY));
    Ok(())
}

pub struct IndexWriter {
    pub index: Index,
    /// The entries that have yet to be written, by class. For text, the number is a position in `texts`.
    entries: [Vec<(i64, u32)>; KeyClass::ALL.len()],
    texts: ByteList,
}

impl IndexWriter {
    pub fn new(field: u32) -> Self {
        Self { index: Index::empty(field), entries: Default::default(), texts: ByteList::default() }
    }

    /// `first` is the ordinal of the page's first row.
    pub fn add(&mut self, page: &Page, first: u32) -> Result<(), Malformed> {
        page_keys(page, self.index.field, |row, class, key| {
            let number = match key {
                IndexKey::Number(number) => number,
                IndexKey::Text(text) => {
                    self.texts.push(&text);
                    self.texts.len() as i64 - 1
                }
            };
            self.entries[class as usize].push((number, first + row as u32));
        })
    }

    pub fn pending_bytes(&self) -> usize {
        self.entries.iter().map(|entries| size_of_val(&entries[..])).sum::<usize>() + self.texts.bytes.len()
    }

    /// Sorts what is pending, and appends it as sections to `out`, which starts at `offset` in its file.
    pub fn flush(&mut self, out: &mut Vec<u8>, offset: u64) {
        let (texts, mut string_writer) = (std::mem::take(&mut self.texts), StringWriter::default());
        let text = |(at, _): &(i64, u32)| texts.get(*at as usize);
        for (class, mut entries) in KeyClass::ALL.into_iter().zip(std::mem::take(&mut self.entries)) {
            // Equal keys keep the order of their rows, whose ordinals then pack well.
            match class {
                KeyClass::Text => entries.sort_by(|a, b| text(a).cmp(text(b))),
                _ => entries.sort_by_key(|(number, _)| *number),
            }
            let write = |entries: &[(i64, u32)]| {
                let extent = Extent::append(out, offset, |out| {
                    out.varint(entries.len() as u64);
                    Integers::write(&entries.iter().map(|(_, ordinal)| (*ordinal).into()).collect::<Vec<_>>(), out);
                    match class {
                        KeyClass::Text => string_writer.write(&entries.iter().map(text).collect(), out),
                        _ => Integers::write(&entries.iter().map(|(number, _)| *number).collect::<Vec<_>>(), out),
                    }
                });
                let first = match class {
                    KeyClass::Text => IndexKey::Text(text(&entries[0]).to_vec().into()),
                    _ => IndexKey::Number(entries[0].0),
                };
                IndexBlock { first, extent }
            };
            let blocks: Vec<_> = entries.chunks(BLOCK_ENTRIES).map(write).collect();
            self.index.sections.extend((!blocks.is_empty()).then_some(Section { class, blocks }));
        }
    }
}
