//! FSST (Boncz, Neumann and Leis, 2020): a table of up to 255 frequent pieces of text, each of which becomes one byte.

use fsst::{Compressor, Decompressor, ESCAPE_CODE, Symbol};
use meander_feature::Malformed;

use super::Input;
use crate::{ByteList, Result};

/// Less text than this does not repay its table.
const LEAST_BYTES: usize = 3 << 10;
/// Training takes far longer than compressing a block, so a table serves for this many.
const BLOCKS_PER_TRAINING: u32 = 128;

#[derive(Default)]
pub(super) struct SymbolWriter {
    /// `None` where the last table saved too little.
    compressor: Option<Box<Compressor>>,
    blocks_left: u32,
}

impl SymbolWriter {
    /// Writes a table, which may be empty, and gives the compressed strings unless it is.
    pub fn write<'a>(
        &mut self,
        strings: impl Iterator<Item = &'a [u8]> + Clone,
        out: &mut Vec<u8>,
    ) -> Option<ByteList> {
        let plain: usize = strings.clone().map(<[u8]>::len).sum();
        if plain >= LEAST_BYTES {
            if self.blocks_left == 0 {
                self.compressor = Some(Box::new(Compressor::train(&strings.clone().collect())));
                self.blocks_left = BLOCKS_PER_TRAINING;
            }
            self.blocks_left -= 1;
            if let Some(compressor) = self.compressor.take() {
                let compressed: ByteList = strings.map(|string| compressor.compress(string)).collect();
                let mut table = vec![compressor.n_symbols() as u8];
                table.extend(compressor.symbol_lengths());
                for (symbol, length) in compressor.symbol_table().iter().zip(compressor.symbol_lengths()) {
                    table.extend(&symbol.to_u64().to_le_bytes()[..usize::from(*length)]);
                }
                if table[0] > 0 && table.len() + compressed.bytes.len() < plain - plain / 8 {
                    self.compressor = Some(compressor);
                    out.extend(table);
                    return Some(compressed);
                }
            }
        }
        out.push(0);
        None
    }
}

/// A table as it is stored: the symbols' lengths, and then the symbols.
#[derive(Clone, Copy)]
pub(super) struct StoredSymbols<'a> {
    lengths: &'a [u8],
    bytes: &'a [u8],
}

impl<'a> StoredSymbols<'a> {
    #[inline]
    pub fn read(input: &mut Input<'a>) -> Result<Self> {
        let count = input.byte()?;
        let lengths = input.take(count.into())?;
        if !lengths.iter().all(|length| (1..=8).contains(length)) {
            return Err(Malformed);
        }
        Ok(Self { lengths, bytes: input.take(lengths.iter().copied().map(usize::from).sum())? })
    }

    /// `None` if the strings are not compressed.
    #[inline]
    pub fn open(&self) -> Option<Box<Symbols>> {
        if self.lengths.is_empty() {
            return None;
        }
        let (mut table, mut rest) = (Box::new(Symbols { symbols: [Symbol::ZERO; 255], lengths: [1; 255] }), self.bytes);
        for (code, length) in self.lengths.iter().enumerate() {
            let mut symbol = [0; 8];
            symbol[..usize::from(*length)].copy_from_slice(rest.split_off(..usize::from(*length))?);
            (table.symbols[code], table.lengths[code]) = (Symbol::from_slice(&symbol), *length);
        }
        Some(table)
    }
}

pub(super) struct Symbols {
    symbols: [Symbol; 255],
    lengths: [u8; 255],
}

impl Symbols {
    pub fn decompress(&self, compressed: &[u8]) -> Result<Vec<u8>> {
        // An escape with nothing after it would make the crate panic.
        if compressed.iter().rev().take_while(|code| **code == ESCAPE_CODE).count() % 2 == 1 {
            return Err(Malformed);
        }
        Ok(Decompressor::new(&self.symbols, &self.lengths).decompress(compressed))
    }
}
