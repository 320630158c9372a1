//! Cancelling a session's statement from another connection, which shows the session's key.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::watch;

/// By what the protocol calls a process's id and its secret. Both are random.
#[derive(Default)]
pub struct CancelKeys(Mutex<HashMap<[i32; 2], watch::Sender<bool>>>);

pub struct CancelKey {
    keys: Arc<CancelKeys>,
    pub numbers: [i32; 2],
    pub is_cancelled: watch::Sender<bool>,
}

impl CancelKeys {
    pub fn issue(self: &Arc<Self>) -> CancelKey {
        let random = meander_runtime::random();
        let (numbers, is_cancelled) = ([(random >> 33) as i32, random as i32], watch::Sender::new(false));
        self.0.lock().insert(numbers, is_cancelled.clone());
        CancelKey { keys: self.clone(), numbers, is_cancelled }
    }

    pub fn cancel(&self, numbers: [i32; 2]) {
        self.0.lock().get(&numbers).map(|own| own.send_replace(true));
    }
}

impl Drop for CancelKey {
    fn drop(&mut self) {
        self.keys.0.lock().remove(&self.numbers);
    }
}
