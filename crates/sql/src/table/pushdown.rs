//! Dividing a scan's conditions into what the store tests, and what is left to test after it.

use datafusion::common::ScalarValue;
use datafusion::logical_expr::utils::{split_binary, split_conjunction};
use datafusion::logical_expr::{Expr, Operator};
use meander_feature::{Id, Value};
use meander_geometry::Rect;
use meander_query::{Matcher, Selection, Spatial, limits};

use super::filter::{Translator, comparison};
use super::{Source, Table};
use crate::geometry::{Geom, sphere, srid};
use crate::spatial_test::{Metric, SpatialTest};
use crate::types::column_type::Modifier;
use crate::types::value::to_value;

#[derive(Default)]
pub struct Pushdown {
    pub selection: Selection,
    /// Present if only these can match. The selection is then not used.
    pub ids: Option<Vec<Id<'static>>>,
    pub residual: Vec<Expr>,
}

impl Pushdown {
    pub fn of(table: &Table, filters: &[Expr]) -> Self {
        let conjuncts = Vec::from_iter(filters.iter().flat_map(split_conjunction).cloned());
        if let Some(ids) = conjuncts.iter().filter_map(|own| ids(table, own)).min_by_key(Vec::len) {
            return Self { ids: Some(ids), residual: conjuncts, ..Self::default() };
        }
        let is_taken =
            |selection: &Selection| Matcher::new(selection, &table.collection.crs, &table.collection.fields).is_ok();
        let places = conjuncts.iter().enumerate().filter_map(|(at, own)| Some((at, place(table, own)?)));
        let (spatial, exact) = match places.min_by(|(_, a), (_, b)| a.0.total_cmp(&b.0)) {
            Some((at, (_, exact @ Spatial::Geometry { .. }))) => (Some(exact), Some(at)),
            other => (other.map(|(_, (_, boxes))| boxes), None),
        };
        let (translator, mut texts, mut residual) =
            (Translator { table, conjuncts: &conjuncts }, Vec::new(), Vec::new());
        for (_, conjunct) in conjuncts.iter().enumerate().filter(|(at, _)| Some(*at) != exact) {
            match translator.translate(conjunct) {
                Some(text) if matches!(conjunct, Expr::BinaryExpr(own) if own.op == Operator::Or) => {
                    texts.push(format!("({text})"))
                }
                Some(text) => texts.push(text),
                None => residual.push(conjunct.clone()),
            }
        }
        let mut selection = Selection {
            spatial,
            filter: Some(texts.join(" AND ")).filter(|own| !own.is_empty()),
            ..Selection::default()
        };
        // It may be over one of the store's limits.
        if selection.filter.is_some() && !is_taken(&selection) {
            (selection.filter, residual) = (None, conjuncts);
        }
        Self { selection, ids: None, residual }
    }
}

fn ids(table: &Table, expr: &Expr) -> Option<Vec<Id<'static>>> {
    let is_key = |own: &Expr| {
        let own = if let Expr::Cast(cast) = own {
            Some(&*cast.expr).filter(|_| cast.field.data_type().is_integer())
        } else {
            Some(own)
        };
        own.and_then(Expr::try_as_col).is_some_and(|own| table.key().is_some_and(|key| key.name == own.name))
    };
    let mut literals = Vec::new();
    for part in split_binary(expr, Operator::Or) {
        match (part, comparison(part)) {
            (_, Some((own, Operator::Eq, literal))) if is_key(own) => literals.push(literal),
            (Expr::InList(own), _) if !own.negated && is_key(&own.expr) => {
                literals.extend(own.list.iter().map(Expr::as_literal).collect::<Option<Vec<_>>>()?)
            }
            _ => return None,
        }
    }
    let id = |literal: &ScalarValue| match to_value(&literal.to_array().ok()?, 0).ok()? {
        Value::Integer(number) => Some(Id::Integer(number)),
        Value::Text(text) => Some(text.into_owned().into()),
        _ => None,
    };
    let mut ids = literals.into_iter().filter(|own| !own.is_null()).map(id).collect::<Option<Vec<_>>>()?;
    ids.sort_unstable();
    ids.dedup();
    Some(ids)
}

impl Table {
    /// The test that a call makes of the features' geometry, and the constant that it is tested against.
    pub fn spatial_call<'e>(&self, expr: &'e Expr) -> Option<(SpatialTest, Geom<'e>, &'e [Expr])> {
        let Expr::ScalarFunction(call) = expr else { return None };
        let (test, own, constant) = match &call.args[..] {
            [own, Expr::Literal(constant, _), ..] => {
                (SpatialTest::of(call.name(), &constant.data_type())?, own, constant)
            }
            [Expr::Literal(constant, _), own, ..] => {
                (SpatialTest::of(call.name(), &constant.data_type())?.swapped(), own, constant)
            }
            _ => return None,
        };
        let own = match own {
            Expr::ScalarFunction(cast) if matches!(cast.name(), "geometry" | "geography") => cast.args.first()?,
            other => other,
        };
        let (ScalarValue::BinaryView(Some(value)) | ScalarValue::LargeBinary(Some(value))) = constant else {
            return None;
        };
        let (constant, stored) = (Geom::read(value), srid::of(&self.collection.crs));
        // Mixed SRIDs are left to the function, which refuses them.
        let has_srid =
            constant.srid == stored || test.metric() != Metric::Plane && (constant.srid, stored) == (srid::WGS84, 0);
        let is_geometry = self.column(&own.try_as_col()?.name)?.source == Source::Geometry;
        (is_geometry && has_srid && !constant.is_empty().ok()?).then_some((test, constant, &call.args[2..]))
    }

    fn has_only_points(&self) -> bool {
        let is_point =
            |modifier| matches!(modifier, Modifier::Spatial { kind: Some(meander_geometry::wkb::Kind::Point), .. });
        self.columns.iter().any(|own| own.source == Source::Geometry && is_point(own.column_type.modifier))
    }
}

/// Boxes of which every match meets one.
fn boxes(table: &Table, expr: &Expr) -> Option<(Metric, Vec<Rect>)> {
    let number = |literal: &ScalarValue| if let ScalarValue::Float64(number) = literal { *number } else { None };
    let (call, limit) = match comparison(expr) {
        Some((call, Operator::Lt | Operator::LtEq | Operator::Eq, limit)) => (call, Some(number(limit)?)),
        _ => (expr, None),
    };
    let (test, constant, rest) = table.spatial_call(call)?;
    let distance = match (test, limit) {
        (SpatialTest::Distance(_), Some(limit)) => limit,
        (SpatialTest::Within(_), None) => number(rest.first()?.as_literal()?)?,
        (SpatialTest::Predicate(_) | SpatialTest::BoxesMeet(_), None) => 0.0,
        _ => return None,
    };
    Some((test.metric(), test.metric().reach(constant, distance).ok()?))
}

/// The area to search, and what to ask the store for. A geometry is an exact test, and boxes are a first one.
fn place(table: &Table, expr: &Expr) -> Option<(f64, Spatial)> {
    if let Some((SpatialTest::Predicate(predicate), constant, _)) = table.spatial_call(expr)
        && constant.wkb.len() < limits::QUERY_POSITIONS * size_of::<[f64; 2]>()
    {
        return Some((constant.bounds().ok()?.area(), Spatial::Geometry { wkb: constant.wkb.into(), predicate }));
    }
    let (mut all, mut area) = (Vec::new(), 0.0);
    for part in split_binary(expr, Operator::Or) {
        let (metric, mut own) = split_conjunction(part).into_iter().find_map(|own| boxes(table, own))?;
        area += own.first().map_or(0.0, Rect::area);
        if metric != Metric::Plane {
            let extent = table.extent();
            own.retain(|own| own.meets(&Rect::WORLD) || own.meets(&extent));
            if !table.has_only_points() {
                own = sphere::stored_boxes(&own);
            }
        }
        all.append(&mut own);
    }
    let groups = all.chunks(all.len().div_ceil(limits::QUERY_BOXES).max(1));
    Some((area, Spatial::Boxes(groups.map(|group| Rect::around(group.iter().copied())).collect())))
}
