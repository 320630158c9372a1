//! `LIKE` patterns: `%` is any text, `_` any one character, and `\` makes the next character plain.

#[derive(Debug)]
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

    /// Only the latest `%` is ever retried, so the time is at most the product of the two lengths.
    pub fn matches(&self, text: &str) -> bool {
        let (mut pieces, mut text) = (self.0.iter(), text.chars());
        let mut retry = None;
        loop {
            let piece = pieces.next();
            if piece == Some(&Piece::Any) {
                retry = Some((pieces.clone(), text.clone()));
                continue;
            }
            match (piece, text.next()) {
                (None, None) => return true,
                (Some(Piece::One), Some(_)) => {}
                (Some(Piece::Plain(expected)), Some(found)) if *expected == found => {}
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
