//! The features that a backup has of one collection: those of each increment that no later one has removed.

use anyhow::{Result, ensure};
use meander_feature::Records;

use crate::archive::{Archive, Increment};
use crate::fingerprint::{Fingerprint, bucket};
use crate::names::{corrections_file, removed_file, scan_file};

/// Gives `take` some records at a time, laid end to end. It has been given sound ones only if this succeeds.
pub async fn read<T, F>(archive: &Archive, name: &str, mut state: T, take: impl Fn(T, Vec<u8>) -> F) -> Result<T>
where
    F: Future<Output = Result<T>>,
{
    let (mut removed, mut features, mut expected) = (Vec::new(), 0, None);
    for Increment { files, manifest, .. } in archive.increments.iter().rev() {
        // An increment that lacks the collection has taken all of it away.
        let Some(position) = manifest.collections.iter().position(|own| own.name == name) else { break };
        expected.get_or_insert(manifest.collections[position].features);
        let mut corrections = archive.file(files, &corrections_file(position))?;
        let listed = corrections.next_block().await?.unwrap_or_default();
        let doubtful = Vec::from_iter(listed.as_chunks().0.iter().copied().map(u32::from_le_bytes));
        for (mut file, skipped) in [(archive.file(files, &scan_file(position))?, &doubtful[..]), (corrections, &[])] {
            while let Some(block) = file.next_block().await? {
                let mut kept = Vec::with_capacity(block.len());
                for record in Records(&block) {
                    let record = record.map_err(|error| anyhow::Error::new(error).context(archive.damaged("")))?;
                    let is_removed = !removed.is_empty() && removed.binary_search(&Fingerprint::of(&record)).is_ok();
                    if !is_removed && skipped.binary_search(&bucket(&record.id())).is_err() {
                        kept.extend_from_slice(record.bytes());
                        features += 1;
                    }
                }
                state = take(state, kept).await?;
            }
        }
        if manifest.previous.is_some() {
            let mut file = archive.file(files, &removed_file(position))?;
            while let Some(block) = file.next_block().await? {
                removed.extend(Fingerprint::decode(&block));
            }
            removed.sort();
        }
    }
    let expected = expected.unwrap_or(0);
    ensure!(features == expected, "the backup is damaged: it has {features} of {expected} features");
    Ok(state)
}
