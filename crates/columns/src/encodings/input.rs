//! Stepping through encoded bytes.

use meander_feature::Malformed;

use crate::Result;

/// The bytes that are left.
#[derive(Clone, Copy)]
pub struct Input<'a>(pub &'a [u8]);

impl<'a> Input<'a> {
    #[inline]
    pub fn byte(&mut self) -> Result<u8> {
        self.0.split_off_first().copied().ok_or(Malformed)
    }

    #[inline]
    pub fn take(&mut self, length: usize) -> Result<&'a [u8]> {
        self.0.split_off(..length).ok_or(Malformed)
    }

    #[inline]
    pub fn varint(&mut self) -> Result<u64> {
        match self.0 {
            [small @ ..0x80, rest @ ..] => {
                self.0 = rest;
                Ok((*small).into())
            }
            _ => prost::encoding::decode_varint(&mut self.0).or(Err(Malformed)),
        }
    }

    /// A number that is at most `most`.
    #[inline]
    pub fn count(&mut self, most: usize) -> Result<usize> {
        usize::try_from(self.varint()?).ok().filter(|count| *count <= most).ok_or(Malformed)
    }
}
