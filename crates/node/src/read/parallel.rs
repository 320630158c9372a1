//! Spreading one query's work over the node's cores.
//!
//! A query always gets one thread, and helpers only while cores are spare. So a busy node starts no more threads than it
//! would without them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use futures::future::try_join_all;
use meander_catalog::ClusterError;
use parking_lot::Mutex;

use crate::state::Node;

/// The pieces of work that no thread has taken yet.
pub struct WorkQueue<I> {
    items: Mutex<VecDeque<I>>,
    is_cancelled: AtomicBool,
}

impl<I> WorkQueue<I> {
    /// In order.
    pub fn next(&self) -> Option<I> {
        self.items.lock().pop_front().filter(|_| !self.is_cancelled())
    }

    /// The caller has left, or another thread has failed. Whatever is returned from now on is thrown away.
    pub fn is_cancelled(&self) -> bool {
        self.is_cancelled.load(Ordering::Relaxed)
    }
}

struct CancelOnDrop<I>(Arc<WorkQueue<I>>);

impl<I> Drop for CancelOnDrop<I> {
    fn drop(&mut self) {
        self.0.is_cancelled.store(true, Ordering::Relaxed);
    }
}

/// Runs `work` on up to `most_threads` threads that share `items`, and gives what each returned.
pub async fn run<I: Send + 'static, T: Send + 'static>(
    node: &Node,
    items: Vec<I>,
    most_threads: usize,
    work: impl Fn(&WorkQueue<I>) -> Result<T, ClusterError> + Send + Sync + 'static,
) -> Result<Vec<T>, ClusterError> {
    let helpers =
        (1..items.len().min(most_threads)).map_while(|_| node.helper_threads.clone().try_acquire_owned().ok());
    let queue = CancelOnDrop(Arc::new(WorkQueue { items: Mutex::new(items.into()), is_cancelled: false.into() }));
    let work = Arc::new(work);
    let start = |permit| {
        let (queue, work) = (queue.0.clone(), work.clone());
        let thread = meander_runtime::blocking(move || work(&queue).inspect(|_| drop(permit)));
        async { thread.await.map_err(ClusterError::internal)? }
    };
    try_join_all([None].into_iter().chain(helpers.map(Some)).map(start).collect::<Vec<_>>()).await
}
