//! A load's options, and taking its features.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use meander_balance::{InitialPlacement, Placement};
use meander_catalog::{ClusterError, Collection, CollectionSpec, Indexes, Map, SqlSchema, TimesSeen, Version};
use meander_feature::{Domain, Field, Id, Record, Value, limits};
use meander_geometry::{Crs, Rect, wkb};
use meander_layout::{Layout, Method};
use meander_router::{Error, NewCollection, Router, Writes};
use meander_wire::internal::AddFieldsRequest;

use crate::publish::Publisher;
use crate::sort::chunk::Chunk;
use crate::sort::intake::{Intake, Tiles};
use crate::{LoadError, LoadProgress, Loaded};

/// How to make a collection from features that are all at hand.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct LoadOptions {
    /// With no extent, planar data gets its own.
    pub collection: NewCollection,
    /// Takes the place of the collection of the same name, if there is one.
    pub replace: bool,
    /// How space is cut into partitions. Absent: along the Hilbert curve.
    pub layout: Option<Method>,
    /// How the partitions are dealt to the nodes. Absent: as suits the layout.
    pub placement: Option<Placement>,
    /// A collection whose layout, partitions and nodes this one takes and keeps to, so that their joins stay on each
    /// node.
    pub beside: Option<String>,
}

/// A collection in the making. Features are added from a thread that may block, and then it is finished.
pub struct Load {
    router: Router,
    draft: CollectionSpec,
    replace: bool,
    if_unwritten: Option<Version>,
    placement: Option<Placement>,
    fields: Vec<Field>,
    text_ids: bool,
    /// Those of a backup, which may name properties that no feature has yet.
    restored_indexes: Option<Indexes>,
    times: TimesSeen,
    positions: HashMap<String, usize>,
    chunk: Chunk,
    intake: Intake,
    progress: LoadProgress,
}

impl Load {
    #[doc(hidden)]
    pub async fn begin(router: &Router, name: &str, options: LoadOptions) -> Result<Self, Error> {
        router.cluster().refresh(Version(0), None).await?;
        let map = router.cluster().map();
        let host = host(&map, name, &options)?;
        let LoadOptions { collection, replace, layout, placement, .. } = options;
        let retention = collection.retention();
        let NewCollection { crs, extent, replicas, partition_bytes, indexes, time, .. } = collection;
        let draft = CollectionSpec {
            name: name.into(),
            crs: crs.or(host.map(|host| host.crs.clone())).unwrap_or_else(Crs::wgs84),
            // The real one may depend on the features.
            layout: Layout::hilbert(Domain::WORLD),
            replicas: replicas.or(host.map(|host| host.replicas)),
            partition_bytes,
            beside: host.map(|host| host.id),
            arrow_types: BTreeMap::new(),
            id_column: None,
            indexes: Indexes::new(indexes, time),
            sql: SqlSchema::default(),
            retention,
        };
        draft.check()?;
        if !replace && map.collection_named(name).is_ok() {
            return Err(ClusterError::conflict(format!("there is already a collection {name:?}")).into());
        }
        // A node that is down may be back by the time it is needed.
        if map.nodes().all(|node| node.up) {
            map.replicas_for(&draft)?;
        }

        let domain = if draft.crs.lon_lat { Some(Domain::WORLD) } else { extent.as_ref().map(Domain::around) };
        let intake = match (host, layout.unwrap_or_default()) {
            (Some(host), _) => Intake::keyed(host.layout.clone())?,
            (None, Method::Hilbert) => Intake::new(domain, None)?,
            (None, method) => Intake::new(
                domain,
                Some(Tiles { method, initial_placement: InitialPlacement::new(&map, 1)?, partition_bytes }),
            )?,
        };
        Ok(Load {
            router: router.clone(),
            intake,
            draft,
            replace,
            if_unwritten: None,
            placement,
            fields: Vec::new(),
            text_ids: false,
            restored_indexes: None,
            times: TimesSeen::default(),
            positions: HashMap::new(),
            chunk: Chunk::with_room(),
            progress: LoadProgress::default(),
        })
    }
}

/// Refuses indexes that the features being loaded cannot have. With no fields there is nothing to tell that by.
pub fn check_indexes(indexes: &Indexes, fields: &[Field]) -> Result<(), ClusterError> {
    for name in indexes.properties.iter().filter(|_| !fields.is_empty()) {
        meander_query::find_field(fields, name)
            .map_err(|error| ClusterError::invalid(format!("cannot make an index: {error}")))?;
    }
    indexes.check_types(fields)
}

/// Gives a collection that has no id column this one.
pub async fn remember_id_column(router: &Router, collection: &Collection, name: &str) -> Result<(), Error> {
    if collection.id_column.is_none() {
        let (fields, text_ids, times) = Default::default();
        let request = AddFieldsRequest {
            collection: collection.id,
            fields,
            text_ids,
            id_column: Some(name.into()),
            times,
            altered: Some(collection.altered),
        };
        let changed = router.cluster().call_leader(&request).await?;
        router.cluster().map_at(changed.version).await?;
    }
    Ok(())
}

/// The collection that a new one is to lie beside. Where the one named lies beside a third, it is that third.
fn host<'a>(map: &'a Map, name: &str, options: &LoadOptions) -> Result<Option<&'a Arc<Collection>>, ClusterError> {
    let Some(other) = &options.beside else { return Ok(None) };
    let named = map.collection_named(other)?;
    let host = named.beside.and_then(|id| map.collection(id).ok()).unwrap_or(named);
    let refuse = |why: String| Err(ClusterError::invalid(format!("{name:?} cannot lie beside {other:?}: {why}")));
    match &options.collection.crs {
        _ if [named, host].iter().any(|held| held.name == name) => refuse("it would be following itself".into()),
        _ if options.layout.is_some() || options.placement.is_some() => {
            refuse("it takes its layout and placement from there, so leave those out".into())
        }
        Some(crs) if crs.lon_lat != host.crs.lon_lat => {
            refuse(format!("the one is in {crs}, the other in {}", host.crs))
        }
        _ => Ok(Some(host)),
    }
}

impl Load {
    /// Adds the features that `writes` puts. No id may come in two calls. It blocks while sorting is behind.
    pub fn add(&mut self, writes: &Writes) -> Result<(), Error> {
        let positions: Vec<u32> = writes.fields().iter().map(|field| self.position(field)).collect::<Result<_, _>>()?;
        for record in writes.records() {
            let record = Record::read(record.ok_or_else(|| ClusterError::invalid("a load takes no deletes"))?)?;
            let mut properties = record.properties().collect::<Result<Vec<_>, _>>()?;
            properties.iter_mut().for_each(|(position, _)| *position = positions[*position as usize]);
            let bounds = wkb::normalise(record.geometry()).map_err(ClusterError::invalid)?.bounds;
            self.add_checked(&record.id(), record.geometry(), bounds, &properties)?;
        }
        Ok(())
    }

    /// Like [`Load::add_checked`], for a feature that may be over the limits, or have a time that cannot be stored.
    #[doc(hidden)]
    pub fn add_typed(
        &mut self,
        id: &Id<'_>,
        geometry: &[u8],
        bounds: Rect,
        properties: &[(u32, Value<'_>)],
    ) -> Result<(), Error> {
        let start = self.chunk.records.len();
        Record::encode(&mut self.chunk.records, id, geometry, properties);
        let checked = Writes::check_limits(id, self.chunk.records.len() - start).and_then(|()| {
            let is_out_of_range = |value: &Value<'_>| match value {
                Value::Date(text) | Value::Timestamp(text) => text.as_bytes().get(4) != Some(&b'-'),
                _ => false,
            };
            let mut times = properties.iter().filter(|(_, value)| is_out_of_range(value));
            times.try_for_each(|(at, value)| {
                Writes::check_value(id, self.fields.get(*at as usize).map_or("?", |own| &own.name), value)
            })
        });
        checked.inspect_err(|_| self.chunk.records.truncate(start))?;
        self.note(id, bounds, properties)
    }

    /// Adds a feature that is within the limits, whose geometry is in the stored form and has this box, and whose
    /// properties fit the fields that [`Load::set_fields`] will be given.
    #[doc(hidden)]
    #[inline]
    pub fn add_checked(
        &mut self,
        id: &Id<'_>,
        geometry: &[u8],
        bounds: Rect,
        properties: &[(u32, Value<'_>)],
    ) -> Result<(), Error> {
        Record::encode(&mut self.chunk.records, id, geometry, properties);
        self.note(id, bounds, properties)
    }

    /// Enters the feature that has just been encoded.
    #[inline]
    fn note(&mut self, id: &Id<'_>, bounds: Rect, properties: &[(u32, Value<'_>)]) -> Result<(), Error> {
        self.chunk.boxes.push(bounds);
        self.text_ids |= matches!(id, Id::Text(_));
        self.times.see(properties);
        if self.chunk.is_full() {
            self.intake.push(std::mem::replace(&mut self.chunk, Chunk::with_room()))?;
        }
        Ok(())
    }

    #[doc(hidden)]
    pub fn set_fields(&mut self, fields: Vec<Field>) {
        self.fields = fields;
    }

    #[doc(hidden)]
    pub fn set_arrow_types(&mut self, types: BTreeMap<String, String>) {
        self.draft.arrow_types = types;
    }

    #[doc(hidden)]
    pub fn set_id_column(&mut self, name: Option<String>) {
        self.draft.id_column = name;
    }

    #[doc(hidden)]
    pub fn set_sql_schema(&mut self, sql: SqlSchema) {
        self.draft.sql = sql;
    }

    /// Makes it fail unless the collection that it replaces is still this one, and unwritten.
    #[doc(hidden)]
    pub fn replace_only(&mut self, unwritten: &Collection) {
        self.if_unwritten = Some(unwritten.stamp);
    }

    #[doc(hidden)]
    pub fn restore_indexes(&mut self, indexes: Indexes) {
        self.restored_indexes = Some(indexes);
    }

    /// For watching [`Load::finish`] from elsewhere.
    pub fn progress(&self) -> LoadProgress {
        self.progress.clone()
    }

    /// Stores the features and publishes the collection. If a node fails on the way, it is sent again.
    pub async fn finish(self) -> Result<Loaded, Error> {
        Ok(self.finish_unless(std::future::pending()).await?)
    }

    /// Like [`Load::finish`], but when `stop` completes it takes back what it has sent.
    #[doc(hidden)]
    pub async fn finish_unless(self, stop: impl Future<Output = ()>) -> Result<Loaded, LoadError> {
        check_indexes(&self.draft.indexes, &self.fields)?;
        let Self {
            router,
            restored_indexes,
            mut draft,
            replace,
            if_unwritten,
            placement,
            fields,
            text_ids,
            times,
            chunk,
            mut intake,
            progress,
            ..
        } = self;
        draft.indexes = restored_indexes.unwrap_or(draft.indexes);
        for (name, needs) in times.named(&fields) {
            let wide = needs.widen(draft.arrow_types.get(&name).map(String::as_str));
            draft.arrow_types.extend(wide.map(|wide| (name, wide)));
        }
        let mut stop = std::pin::pin!(stop);
        // Unlike a blocking task, a plain thread does not keep a runtime from shutting down.
        let (done, sorted) = tokio::sync::oneshot::channel();
        let sort = move || drop(done.send(intake.push(chunk).and_then(|()| intake.finish())));
        std::thread::Builder::new().spawn(sort).map_err(ClusterError::internal)?;
        let (layout, tables) = tokio::select! {
            sorted = sorted => sorted.map_err(ClusterError::internal)??,
            () = &mut stop => return Err(LoadError::Stopped),
        };
        let (draft, tables) = (CollectionSpec { layout, ..draft }, tables.map(Arc::new));
        Publisher {
            cluster: router.cluster(),
            draft,
            replace,
            if_unwritten,
            placement,
            fields,
            text_ids,
            tables,
            progress,
        }
        .run(stop)
        .await
    }

    fn position(&mut self, field: &Field) -> Result<u32, ClusterError> {
        if let Some(position) = self.positions.get(&field.name) {
            let held = &mut self.fields[*position];
            held.field_type = held.widened(field.field_type).map_err(ClusterError::invalid)?;
            return Ok(*position as u32);
        }
        if self.fields.len() == limits::FIELDS {
            return Err(ClusterError::invalid(format!("a collection can have at most {} properties", limits::FIELDS)));
        }
        self.positions.insert(field.name.clone(), self.fields.len());
        self.fields.push(field.clone());
        Ok(self.fields.len() as u32 - 1)
    }
}
