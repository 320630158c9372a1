//! The terminal's side of long work: a progress bar, notices above it, and Ctrl-C.

use std::time::Duration;

use anyhow::{Result, bail};
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use indicatif::{ProgressBar, ProgressStyle};
use meander_formats::Progress;

const REDRAW: Duration = Duration::from_millis(100);

pub struct Meter {
    /// Draws nothing unless stderr is a terminal.
    bar: ProgressBar,
    interrupt: Shared<BoxFuture<'static, ()>>,
}

impl Meter {
    pub fn new() -> Self {
        let style = ProgressStyle::with_template("{msg:16} {wide_bar} {percent:>3}%  {elapsed:>3}");
        let bar = ProgressBar::no_length().with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
        let interrupt = async {
            if tokio::signal::ctrl_c().await.is_err() {
                std::future::pending().await
            }
        };
        Self { bar, interrupt: interrupt.boxed().shared() }
    }

    pub fn notice(&self, notice: &str) {
        self.bar.suspend(|| crate::output::notice(notice));
    }

    /// Completes once the user has pressed Ctrl-C.
    pub fn interrupted(&self) -> impl Future<Output = ()> + use<> {
        self.interrupt.clone()
    }

    /// Awaits `work`, and meanwhile shows how much of its total is done.
    pub async fn show<T>(
        &self,
        doing: &'static str,
        counts: impl Fn() -> (u64, u64),
        work: impl Future<Output = T>,
    ) -> T {
        let mut work = std::pin::pin!(work);
        loop {
            if let Ok(outcome) = tokio::time::timeout(REDRAW, &mut work).await {
                return outcome;
            }
            let (done, total) = counts();
            self.bar.update(|state| {
                state.set_len(total.max(1));
                state.set_pos(done);
            });
            self.bar.set_message(doing);
        }
    }

    /// Does blocking work on files. After Ctrl-C it is left behind, to end with the process.
    pub async fn work<T: Send + 'static>(
        &self,
        doing: &'static str,
        progress: Progress,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (done, outcome) = tokio::sync::oneshot::channel();
        std::thread::Builder::new().stack_size(8 << 20).spawn(move || drop(done.send(work())))?;
        tokio::select! {
            outcome = self.show(doing, || (progress.done(), progress.total()), outcome) => outcome?,
            () = self.interrupted() => bail!("interrupted"),
        }
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
