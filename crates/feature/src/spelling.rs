//! Finds the name that a misspelt one may have meant.

/// The edit distance is quadratic, and the start of a long name is enough to recognise it.
const COMPARED: usize = 64;

/// The candidate that is closest to `name`, if any is close. Letter case does not count.
pub fn closest<'a>(name: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let start = |name: &str| name.chars().take(COMPARED).collect::<String>().to_lowercase();
    let (wanted, length) = (start(name), name.chars().take(COMPARED).count());
    let close = candidates.into_iter().filter_map(|candidate| {
        let own = start(candidate);
        let edits = strsim::osa_distance(&wanted, &own);
        let shared = wanted.chars().zip(own.chars()).take_while(|(a, b)| a == b).count();
        let is_shortened = shared >= 3 && (own.starts_with(&wanted) || wanted.starts_with(&own));
        let is_close = edits <= length / 3 || edits <= 2 && shared >= 2 && length >= 4 || is_shortened;
        is_close.then_some((edits, candidate))
    });
    close.min_by_key(|(edits, _)| *edits).map(|(_, candidate)| candidate)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_close_name_is_suggested() {
        let names = ["postcode", "customers", "fare", "name", "population"];
        let meant =
            [("custmers", "customers"), ("fair", "fare"), ("NAME", "name"), ("nme", "name"), ("pop", "population")];
        for (typed, wanted) in meant {
            assert_eq!(closest(typed, names), Some(wanted));
        }
        for typed in ["Longitude", "date", "Rossi", "x", ""] {
            assert_eq!(closest(typed, names), None, "{typed}");
        }
    }
}
