//! `LIKE` patterns: `%` is any text, `_` any one character, and `\` makes the next character plain.

use super::case::fold_character;

#[derive(Clone, Debug)]
pub struct Pattern(Vec<Piece>);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Piece {
    Plain(char),
    One,
    Any,
}

impl Pattern {
    pub fn new(text: &str) -> Self {
        let mut characters = text.chars();
        let pieces = std::iter::from_fn(|| {
            Some(match characters.next()? {
                '%' => Piece::Any,
                '_' => Piece::One,
                '\\' => Piece::Plain(characters.next().unwrap_or('\\')),
                plain => Piece::Plain(plain),
            })
        });
        Self(pieces.collect())
    }

    /// What every match starts with.
    pub fn prefix(&self) -> String {
        self.0
            .iter()
            .map_while(|piece| if let Piece::Plain(character) = piece { Some(character) } else { None })
            .collect()
    }

    pub fn matches(&self, text: &str) -> bool {
        self.matches_characters(text.chars().map(|character| (character, false)))
    }

    /// Whether the text matches once its case is folded. A character that folds to several is still one for `_`.
    pub fn matches_folded(&self, text: &str) -> bool {
        if text.is_ascii() {
            return self.matches_characters(text.bytes().map(|byte| (byte.to_ascii_lowercase().into(), false)));
        }
        let fold = |character| fold_character(character).enumerate().map(|(number, folded)| (folded, number > 0));
        self.matches_characters(text.chars().flat_map(fold).collect::<Vec<_>>().iter().copied())
    }

    /// Each character comes with whether it continues the one before.
    ///
    /// Only the latest `%` is ever retried, so the time is at most the product of the two lengths.
    fn matches_characters(&self, text: impl Iterator<Item = (char, bool)> + Clone) -> bool {
        let (mut pieces, mut text) = (self.0.iter(), text.peekable());
        let mut retry = None;
        loop {
            let piece = pieces.next();
            if piece == Some(&Piece::Any) {
                retry = Some((pieces.clone(), text.clone()));
                continue;
            }
            match (piece, text.next()) {
                (None, None) => return true,
                (Some(Piece::One), Some(_)) => while text.next_if(|(_, continues)| *continues).is_some() {},
                (Some(Piece::Plain(expected)), Some((found, _))) if *expected == found => {}
                _ => {
                    let Some((after, rest)) = &mut retry else { return false };
                    if rest.next().is_none() {
                        return false;
                    }
                    (pieces, text) = (after.clone(), rest.clone());
                }
            }
        }
    }
}
