//! Stops a daemon between two steps of a protocol, so that a test can kill any process at exactly that point.

use std::path::PathBuf;
use std::sync::LazyLock;
use std::time::Duration;

static FOLDER: LazyLock<Option<PathBuf>> = LazyLock::new(|| std::env::var_os("MEANDER_TEST_HOLDS").map(PathBuf::from));

/// Does nothing unless `MEANDER_TEST_HOLDS` names a folder with a file called `step`. The first process to get here
/// then renames that file to `step.held`, and waits until it is removed.
pub async fn hold_at(step: &str) {
    let Some(folder) = &*FOLDER else { return };
    let held = folder.join(format!("{step}.held"));
    if std::fs::rename(folder.join(step), &held).is_ok() {
        while held.exists() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }
}
