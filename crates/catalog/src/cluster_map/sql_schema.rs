//! What SQL has declared of a collection, beyond the fields that every interface sees.

use std::collections::BTreeMap;

use meander_feature::{Field, limits};
use meander_geometry::Crs;
use serde::{Deserialize, Serialize};

use crate::ClusterError;

/// The most bytes in a column's type or default, in an index's name and in a comment.
const TEXT_BYTES: usize = 4096;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct SqlSchema {
    /// Whether `CREATE TABLE` made it. Then it has no columns `_id` and `geometry` of itself.
    pub is_table: bool,
    /// The columns that were declared. Each but the geometry is the field of its name.
    pub columns: Vec<SqlColumn>,
    /// The column that is the features' geometry.
    pub geometry: Option<String>,
    /// The columns that ids are made of.
    pub primary_key: Vec<String>,
    /// The column of each index that has a name.
    pub index_names: BTreeMap<String, String>,
    /// The table's comment, and those of its columns.
    pub comment: Option<String>,
    pub column_comments: BTreeMap<String, String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct SqlColumn {
    pub name: String,
    /// As SQL spells it, like the default.
    pub sql_type: String,
    pub not_null: bool,
    pub default: Option<String>,
    /// For a serial column, the first number that no node has been given.
    pub next_serial: Option<i64>,
}

/// A change to a collection's [`SqlSchema`]. It is refused as stale unless that is still `before`, so no two nodes are
/// given the same serial numbers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Declaration {
    pub before: SqlSchema,
    pub after: SqlSchema,
    /// Those of new columns.
    pub fields: Vec<Field>,
    /// For a planar collection that has no geometry yet.
    pub crs: Option<Crs>,
}

impl SqlSchema {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub fn column(&self, name: &str) -> Option<&SqlColumn> {
        self.columns.iter().find(|column| column.name == name)
    }

    pub(crate) fn check(&self) -> Result<(), ClusterError> {
        let of_columns = self.columns.iter().flat_map(|own| [&own.name, &own.sql_type].into_iter().chain(&own.default));
        let mut texts =
            of_columns.chain(self.index_names.keys()).chain(&self.comment).chain(self.column_comments.values());
        if self.columns.len().max(self.index_names.len()) > limits::FIELDS || texts.any(|own| own.len() > TEXT_BYTES) {
            return Err(ClusterError::invalid(
                "there are too many columns, or a name, type, default or comment is too long",
            ));
        }
        Ok(())
    }

    pub(crate) fn drop_column(&mut self, name: &str) -> Result<(), ClusterError> {
        if self.primary_key.iter().any(|own| own == name) {
            return Err(ClusterError::conflict(format!("{name:?} is in the primary key, and cannot be dropped")));
        }
        self.columns.retain(|column| column.name != name);
        self.index_names.retain(|_, column| column != name);
        self.column_comments.remove(name);
        Ok(())
    }

    pub fn rename_columns(&mut self, new_name: impl Fn(&String) -> String) {
        let columns = self.columns.iter_mut().map(|column| &mut column.name);
        let names = columns.chain(&mut self.geometry).chain(&mut self.primary_key).chain(self.index_names.values_mut());
        names.for_each(|name| *name = new_name(name));
        self.column_comments = self.column_comments.iter().map(|(name, text)| (new_name(name), text.clone())).collect();
    }
}

impl Declaration {
    /// Whether it changes nothing but the next numbers of serial columns.
    pub fn only_takes_serials(&self) -> bool {
        let mut after = self.after.clone();
        for (column, before) in after.columns.iter_mut().zip(&self.before.columns) {
            column.next_serial = column.next_serial.and(before.next_serial);
        }
        after == self.before && self.fields.is_empty() && self.crs.is_none()
    }
}
