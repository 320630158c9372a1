//! Where features go as they come: to be sorted at once if their keys are known, or else to wait on a tape.

use std::path::PathBuf;

use meander_catalog::Fault;
use meander_layout::Layout;
use meander_space::{Domain, Rect};

use super::chunk::Chunk;
use super::keying::{Keying, Tables};
use super::tape::Tape;

pub(super) enum Intake {
    Keyed(Layout, Keying),
    /// The layout depends on all of the features.
    Waiting {
        folder: PathBuf,
        tape: Tape,
        extent: Rect,
    },
}

impl Intake {
    pub fn new(layout: Option<Layout>) -> Result<Self, Fault> {
        let folder = std::env::temp_dir();
        Ok(match layout {
            Some(layout) => Self::Keyed(layout.clone(), Keying::start(&layout, &folder)?),
            None => Self::Waiting { tape: Tape::new(&folder), folder, extent: Rect::EMPTY },
        })
    }

    pub fn push(&mut self, chunk: Chunk) -> Result<(), Fault> {
        match self {
            Self::Keyed(_, keying) => keying.push(chunk),
            Self::Waiting { tape, extent, .. } => {
                *extent = extent.union(&Rect::around(chunk.boxes.iter().copied()));
                chunk.write(tape)
            }
        }
    }

    pub fn finish(self) -> Result<(Layout, Tables), Fault> {
        match self {
            Self::Keyed(layout, mut keying) => Ok((layout, keying.finish()?)),
            Self::Waiting { folder, tape, extent } => {
                let layout = Layout::hilbert(Domain::around(&extent));
                let (mut keying, mut offset) = (Keying::start(&layout, &folder)?, 0);
                while offset < tape.length() {
                    keying.push(Chunk::read(&tape, &mut offset)?)?;
                }
                Ok((layout, keying.finish()?))
            }
        }
    }
}
