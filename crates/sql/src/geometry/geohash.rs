//! Geohashes. The `geohash` crate stops at 12 characters, and PostGIS gives a point 20.

use meander_geometry::Rect;

use super::Xy;
use crate::error::{Result, invalid};

const ALPHABET: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
const POINT_LENGTH: usize = 20;
/// By then a cell is far smaller than a float can tell.
const LONGEST: usize = 100;

/// The least and the greatest x, and the same of y.
type Cell = [[f64; 2]; 2];
const WORLD: Cell = [[-180.0, 180.0], [-90.0, 90.0]];

/// Of the box's centre. With no length, it is the longest whose cell holds all of the box.
pub fn encode(bounds: &Rect, length: usize) -> Result<String> {
    if !Rect::WORLD.contains(bounds) {
        return Err(invalid("a geohash needs longitudes and latitudes in degrees"));
    }
    let centre = [bounds.west + bounds.width() / 2.0, bounds.south + bounds.height() / 2.0];
    let length = match length {
        0 if bounds.width() == 0.0 && bounds.height() == 0.0 => POINT_LENGTH,
        0 => shared_bits(bounds) / 5,
        length => length.min(LONGEST),
    };
    let mut bits = halvings(centre);
    let letter = |_| char::from(ALPHABET[bits.by_ref().take(5).fold(0, |number, bit| number * 2 + usize::from(bit))]);
    Ok((0..length).map(letter).collect())
}

fn halvings(point: Xy) -> impl Iterator<Item = bool> {
    let mut cell = WORLD;
    (0..).map(move |step: usize| {
        let middle = cell[step % 2][0].midpoint(cell[step % 2][1]);
        let is_upper = point[step % 2] >= middle;
        cell[step % 2][usize::from(!is_upper)] = middle;
        is_upper
    })
}

/// In whole pairs, as PostGIS counts them.
fn shared_bits(bounds: &Rect) -> usize {
    let pairs = halvings([bounds.west, bounds.south]).zip(halvings([bounds.east, bounds.north]));
    pairs.take(5 * POINT_LENGTH).take_while(|(low, high)| low == high).count() / 2 * 2
}

pub fn decode(hash: &str, length: usize) -> Result<Rect> {
    let mut cell = WORLD;
    for (at, letter) in hash.bytes().take(length).enumerate() {
        let number = ALPHABET.iter().position(|own| *own == letter.to_ascii_lowercase());
        let number = number.ok_or_else(|| invalid(format!("{:?} cannot be in a geohash", char::from(letter))))?;
        for bit in 0..5 {
            let side = &mut cell[(5 * at + bit) % 2];
            side[usize::from(number & (16 >> bit) == 0)] = side[0].midpoint(side[1]);
        }
    }
    Ok(Rect::new(cell[0][0], cell[1][0], cell[0][1], cell[1][1]))
}
