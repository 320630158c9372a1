//! PostgreSQL's code for each error. An error may come from another node, as a kind and a message, so those decide.

use meander_catalog::{ClusterError, ClusterErrorKind};

/// The first whose words are all in the message, outside quotes, gives the code.
const BY_WORDS: [(&[&str], &str); 34] = [
    (&["syntax error"], "42601"),
    (&["duplicate key"], "23505"),
    (&["cannot be null"], "23502"),
    (&["takes at most", "characters"], "22001"),
    (&["is given the key", "more than once"], "21000"),
    (&["more than one row returned"], "21000"),
    (&["division by zero"], "22012"),
    (&["out of range"], "22003"),
    (&["Can't cast value"], "22003"),
    (&["too large to store"], "22003"),
    (&["Error parsing timestamp"], "22007"),
    (&["Cannot cast string", "Date"], "22007"),
    (&["Cannot cast"], "22P02"),
    (&["invalid input"], "22P02"),
    (&["takes a UUID"], "22P02"),
    (&["is of type", "but its value"], "42804"),
    (&["already exists"], "42P07"),
    (&["there is already a collection"], "42P07"),
    (&["there is already a column"], "42701"),
    (&["column", "does not exist"], "42703"),
    (&["index", "does not exist"], "42704"),
    (&["table", "does not exist"], "42P01"),
    (&["there is no function"], "42883"),
    (&["there is no type"], "42704"),
    (&["there is no setting"], "42704"),
    (&["there is no schema"], "3F000"),
    (&["mbiguous"], "42702"),
    (&["must appear in the GROUP BY"], "42803"),
    (&["was cancelled"], "57014"),
    (&["needs more memory"], "53200"),
    (&["was altered"], "40001"),
    (&["not supported"], "0A000"),
    (&["invalid value for"], "22023"),
    (&["and the geometry"], "22023"),
];

pub fn sqlstate(error: &ClusterError) -> &'static str {
    use ClusterErrorKind::*;
    let otherwise = match error.kind {
        Invalid => "22000",
        NotFound => "42P01",
        Conflict => "55000",
        PreconditionFailed | Outdated => return "40001",
        Unauthenticated => return "28P01",
        Forbidden => return "42501",
        Stale(_) | NotLeader(_) | Unavailable | Deferred => return "58000",
        Full => return "53100",
        Damaged => return "XX001",
        Internal => return "XX000",
    };
    let line = error.message.lines().next().unwrap_or_default();
    let line = String::from_iter(line.split('"').step_by(2));
    BY_WORDS.iter().find(|(words, _)| words.iter().all(|own| line.contains(own))).map_or(otherwise, |own| own.1)
}
