//! Reading only what the system's page cache holds, for a thread that must not wait for the disk.

use std::cell::Cell;
use std::fs::File;

use rustix::io::{Errno, Result};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    MayWait,
    CachedOnly,
    Missed,
}

thread_local! {
    static MODE: Cell<Mode> = const { Cell::new(Mode::MayWait) };
}

/// Runs `work`, whose reads of the store fail where they would wait for the disk. If one did, the answer is `None`, and
/// any scan that `work` advanced must be begun again.
///
/// Where the file system cannot tell, reads wait as usual.
pub fn if_cached<T>(work: impl FnOnce() -> T) -> Option<T> {
    struct Restore(Mode);
    impl Drop for Restore {
        fn drop(&mut self) {
            MODE.set(self.0);
        }
    }
    let _outer = Restore(MODE.replace(Mode::CachedOnly));
    let outcome = work();
    (MODE.get() == Mode::CachedOnly).then_some(outcome)
}

pub(super) fn may_wait() -> bool {
    MODE.get() == Mode::MayWait
}

/// Like `pread`, but fails with `EAGAIN` where this thread may not wait and would have to.
pub(super) fn pread(file: &File, buffer: &mut [u8], offset: u64) -> Result<usize> {
    #[cfg(target_os = "linux")]
    if !may_wait() {
        use rustix::io::{ReadWriteFlags, preadv2};
        match preadv2(file, &mut [std::io::IoSliceMut::new(buffer)], offset, ReadWriteFlags::NOWAIT) {
            // Linux 5.9 and 5.10 may answer a miss with no bytes, as if the file ended.
            Ok(0) | Err(Errno::AGAIN) => {
                MODE.set(Mode::Missed);
                return Err(Errno::AGAIN);
            }
            Ok(read) => return Ok(read),
            Err(_) => {}
        }
    }
    rustix::io::pread(file, buffer, offset)
}
