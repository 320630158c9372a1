//! The right answers, from scanning the file with no index and no cluster.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::ensure;
use meander_client::{Client, Query};
use meander_feature::{Digest, Record};
use meander_formats::{Input, ReadOptions};
use meander_geometry::{Rect, wkb};
use meander_query::{Matcher, Selection};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

const SAMPLE: usize = 12_000;
const WINDOWS: usize = 48;

pub struct Reference {
    /// The boxes of features drawn at random.
    pub sample: Vec<Rect>,
    /// Windows, each with a sum of the geometries that meet it.
    answers: Vec<(Rect, Digest)>,
}

impl Reference {
    pub fn scan(file: &Path) -> anyhow::Result<Self> {
        let mut input = Input::open(&[file.into()], ReadOptions::default())?;
        let (mut random, mut sample, mut seen) = (StdRng::seed_from_u64(1), Vec::new(), 0);
        input.read(|row| {
            let bounds = wkb::bounds(row.geometry)?;
            if !bounds.is_empty() {
                seen += 1;
                match sample.len() < SAMPLE {
                    true => sample.push(bounds),
                    false => sample.get_mut(random.random_range(0..seen)).into_iter().for_each(|slot| *slot = bounds),
                }
            }
            anyhow::Ok(())
        })?;

        let extent = Rect::around(sample.iter().copied());
        let (mut answers, mut matchers) = (Vec::new(), Vec::new());
        for (bounds, number) in sample.iter().step_by(sample.len().div_ceil(WINDOWS).max(1)).zip(0..) {
            let ((x, y), side) = (bounds.centre(), extent.width().min(extent.height()) / f64::from(10 << (number % 6)));
            let window = Rect::point(x, y).grown(side, side);
            matchers.push(Matcher::new(&Selection::window(window), input.crs(), &[])?);
            answers.push((window, Digest::default()));
        }
        let mut record = Vec::new();
        input.read(|row| {
            let bounds = wkb::bounds(row.geometry)?;
            record.clear();
            Record::encode(&mut record, &row.id, row.geometry, &[]);
            for ((window, digest), matcher) in answers.iter_mut().zip(&matchers) {
                if window.meets(&bounds) && matcher.test(&Record::read(&record)?)? {
                    *digest += Digest::of(0, row.geometry);
                }
            }
            anyhow::Ok(())
        })?;
        Ok(Self { sample, answers })
    }

    /// The largest of the windows.
    pub fn window(&self) -> Option<Rect> {
        self.answers.first().map(|(window, _)| *window)
    }

    /// Asks for the windows in turn until `stop`, and says how many it asked for. A wrong answer is an error.
    pub async fn check_until(&self, client: &Client, collection: &str, stop: &AtomicBool) -> anyhow::Result<u64> {
        let mut queries = 0;
        for (window, expected) in self.answers.iter().cycle().take_while(|_| !stop.load(Ordering::Relaxed)) {
            let (mut features, mut found) =
                (client.query(&Query::new(collection).window(*window)).await?, Digest::default());
            while let Some(batch) = features.next().await? {
                for feature in batch.iter() {
                    found += Digest::of(0, feature?.geometry());
                }
            }
            ensure!(
                found == *expected,
                "the window {:?} gave {} features, and a scan finds {}",
                window.to_array(),
                found.features,
                expected.features
            );
            queries += 1;
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        Ok(queries)
    }
}
