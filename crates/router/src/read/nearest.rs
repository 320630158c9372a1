//! Nearest first. Nodes are asked in the order of their nearest partition, until the rest are too far to matter.

use bytes::Bytes;
use futures::future::join_all;
use meander_catalog::{ClusterError, NodeRoute};
use meander_feature::{KeyRange, Reach, Record};
use meander_geometry::{DistanceMeter, Rect, remember_last};
use meander_query::{Matcher, QueryError, Rank, TopK, Verdict, limits};
use meander_runtime::Instant;
use meander_wire::internal::{NearestRequest, NearestResponse};

use super::cursor::Rest;
use super::query::Nearest;
use super::routing::ReadRouting;
use super::search::{Pass, Progress};
use crate::{Error, Query};

/// The most nodes in one round. Each may send a whole pass's worth.
const AT_ONCE: usize = 4;

pub(crate) struct NearestSearch {
    nearest: Nearest,
    pub progress: Progress<Rank>,
}

impl NearestSearch {
    pub fn new(nearest: Nearest, query: &Query) -> Result<Self, Error> {
        let k = usize::try_from(nearest.k.unwrap_or(0)).unwrap_or(usize::MAX);
        QueryError::check_limit("nearest features asked for (k)", k, limits::NEAREST)?;
        let (after, given) = match query.cursor.as_ref().map(|cursor| &cursor.rest) {
            Some(Rest::After(after, given)) => (after.clone(), *given),
            _ => (None, 0),
        };
        let end = given.saturating_add(query.limit.unwrap_or(u64::MAX)).min(nearest.k.unwrap_or(u64::MAX));
        Ok(Self { nearest, progress: Progress::new(after, given, end) })
    }

    pub fn rest(&self) -> Option<Rest> {
        let over = self.progress.is_over() || self.nearest.k.is_some_and(|k| self.progress.given >= k);
        (!over).then(|| Rest::After(self.progress.after.clone(), self.progress.given))
    }

    pub async fn fill(&mut self, pass: &mut Pass<'_>) -> Result<(), Error> {
        let Some(room) = self.progress.room() else { return Ok(()) };
        pass.routing.rewind();
        let neighbours = loop {
            match self.pass(pass, room).await {
                Ok(neighbours) if pass.routing.agree().await? => break neighbours,
                Ok(_) => {}
                Err(error) => pass.routing.recover_time(error).await?,
            }
            *pass.matcher = pass.routing.matcher(&pass.query.selection).await?;
        };
        self.progress.end_pass(neighbours);
        Ok(())
    }

    async fn pass(&self, pass: &mut Pass<'_>, room: usize) -> Result<TopK<Rank, Bytes>, Error> {
        let mut neighbours = TopK::new(room);
        while self.round(pass, room, &mut neighbours).await? {}
        // A later pass may need the nodes that this one did not.
        if neighbours.cut_off().is_some() && self.progress.end - self.progress.given > neighbours.count() as u64 {
            pass.routing.hear_rest(&pass.query.selection).await?;
        }
        Ok(neighbours)
    }

    /// Asks the nodes that are next, and says whether there were any.
    async fn round(&self, pass: &mut Pass<'_>, room: usize, neighbours: &mut TopK<Rank, Bytes>) -> Result<bool, Error> {
        let Pass { routing, query, matcher, contributions } = pass;
        let (point, cut_off, asked) =
            (self.nearest.point, neighbours.cut_off().map(|rank| rank.distance), Instant::now());
        let routes = self.routes(routing, matcher, cut_off)?;
        let calls = routes.iter().map(|route| {
            let (selection, projection, after) =
                (query.selection.clone(), query.projection.clone(), self.progress.after.clone());
            let request =
                NearestRequest { scope: routing.scope(route), selection, projection, point, room, after, cut_off };
            let routing = &**routing;
            async move { routing.cluster.peers.call(&routing.map.node(route.node)?.address, &request).await }
        });
        let outcomes = routing.request.scope(join_all(calls.collect::<Vec<_>>())).await;
        // One answer under a stale map may be about a collection that has been replaced, so failures go first.
        if let Some((route, Err(error))) = routes.iter().zip(&outcomes).find(|(_, outcome)| outcome.is_err()) {
            routing.failed(route, error.clone()).await?;
            **matcher = routing.matcher(&query.selection).await?;
            return Ok(true);
        }
        for (route, searched) in routes.iter().zip(outcomes.into_iter().flatten()) {
            routing.answered(route, &KeyRange::ALL, searched.served).await?;
            let contribution = contributions.entry(route.node).or_default();
            contribution.partitions += route.partitions.len() as u64;
            contribution.features += searched.distances.len() as u64;
            contribution.bytes += searched.records.len() as u64;
            contribution.examined += searched.examined;
            contribution.time += asked.elapsed();
            merge(searched, neighbours)?;
        }
        Ok(!routes.is_empty())
    }

    fn routes(
        &self,
        routing: &mut ReadRouting,
        matcher: &Matcher,
        cut_off: Option<f64>,
    ) -> Result<Vec<NodeRoute>, Error> {
        let [x, y] = self.nearest.point;
        let meter = DistanceMeter::new([x, y], &routing.collection.crs).map_err(meander_query::QueryError::from)?;
        let wanted = |rect: &Rect| matcher.judge(rect) != Verdict::None;
        // With no end in sight, every node that has a match matters.
        if self.progress.end == u64::MAX && cut_off.is_none() {
            return Ok(routing.routes(|reach| reach.boxes().iter().any(wanted))?);
        }
        // Boxes are far cheaper to compare than distances, and most searches end in the partition around the point.
        let around: Vec<Rect> = cut_off.map_or(vec![Rect::point(x, y)], |radius| meter.boxes(radius).collect());
        let to_rect = remember_last(|rect: &Rect| meter.to_rect(rect));
        let bound = |reach: &Reach, around: &[Rect]| {
            let near = reach.boxes().iter().filter(|rect| around.iter().any(|own| own.meets(rect)) && wanted(rect));
            near.map(&to_rect).filter(|bound| cut_off.is_none_or(|most| *bound <= most)).reduce(f64::min)
        };
        let is_near = |reach: &Reach| around.iter().any(|own| reach.meets(own)) && bound(reach, &around).is_some();
        let mut routes = routing.routes(is_near)?;
        let mut around = &around[..];
        if cut_off.is_none() && routes.iter().all(|route| route.ranges.is_empty()) {
            around = &[EVERYWHERE];
            routes = routing.routes(|reach| bound(reach, around).is_some())?;
        }
        if routes.len() < 2 {
            return Ok(routes);
        }
        let table = routing.map.table(routing.collection.id.features())?;
        let nearest = |route: &NodeRoute| {
            let partitions = route.ranges.iter().flat_map(|range| table.meeting(range));
            partitions.filter_map(|partition| bound(&partition.reach, around)).fold(f64::INFINITY, f64::min)
        };
        let mut routes: Vec<(f64, NodeRoute)> = routes.into_iter().map(|route| (nearest(&route), route)).collect();
        routes.sort_by(|a, b| a.0.total_cmp(&b.0));
        // No answer can rule out a node whose reach holds the point, so several such are asked at once.
        let certain = routes.partition_point(|(bound, _)| *bound == 0.0);
        Ok(routes.into_iter().take(certain.clamp(1, AT_ONCE)).map(|(_, route)| route).collect())
    }
}

const EVERYWHERE: Rect = Rect::new(f64::MIN, f64::MIN, f64::MAX, f64::MAX);

fn merge(searched: NearestResponse, neighbours: &mut TopK<Rank, Bytes>) -> Result<(), ClusterError> {
    let NearestResponse { distances, horizon, mut records, .. } = searched;
    for distance in distances {
        let record = Record::read(&records).map_err(ClusterError::internal)?;
        let (id, length) = (record.id().into_owned(), record.bytes().len());
        neighbours.offer(Rank { distance, id }, records.split_to(length));
    }
    horizon.into_iter().for_each(|horizon| neighbours.narrow(horizon));
    Ok(())
}
